"""The `check` command."""

from connector_kit.files import read_json
from connector_kit.output import Output
from destination_ingress.cli.running import Commands, Options, add_command, speaking_protocol


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "check",
        "test the URL and the key; writes nothing",
        "Prints SUCCEEDED or FAILED with the reason. As Airbyte requires, both exit with 0.",
        speaking_protocol(_check),
    )
    parser.add_argument("--config", required=True, metavar="FILE", help="the config, as JSON")


def _check(options: Options, output: Output) -> None:
    from destination_ingress.airbyte.protocol import check

    output.connection_status(lambda: check(read_json(options.config, "config"), output))
