"""The `spec` command."""

from connector_kit.output import Output
from destination_ingress.cli.running import Commands, Options, add_command, speaking_protocol


def register(commands: Commands) -> None:
    run = speaking_protocol(_spec, shows_on_terminal=False)
    description = "Prints every option, as Airbyte's SPEC message."
    add_command(commands, "spec", "print the config's options", description, run)


def _spec(_options: Options, output: Output) -> None:
    from destination_ingress.airbyte.form import specification

    output.message({"type": "SPEC", "spec": specification()})
