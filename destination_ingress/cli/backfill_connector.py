"""The `backfill-connector` command."""

from pathlib import Path

from connector_kit.errors import ConfigError, printable, quoted
from connector_kit.files import read_json
from destination_ingress.cli.running import Commands, Options, add_command, printing

_DESCRIPTION = """\
Writes a small connector, in TypeScript, for you to deploy in Backfill. Its webhook
hands our batches to Backfill's ingest pipeline, which also updates documents.
Run it again, and deploy again, when a stream or its document type changes.

Of the config, only target.streams is read, so it needs no URL or secret yet.
"""


def register(commands: Commands) -> None:
    summary = "write the connector that takes batches inside Backfill"
    parser = add_command(commands, "backfill-connector", summary, _DESCRIPTION, printing(_write))
    parser.add_argument(
        "--catalog", required=True, metavar="FILE", help="the streams, as `catalog` prints them"
    )
    parser.add_argument("--config", metavar="FILE", help="the config, for its document types")
    parser.add_argument("--out", required=True, metavar="DIR", help="the connector's folder")


def _write(options: Options) -> str:
    from connector_kit.catalog import parse_catalog, stream_label
    from destination_ingress.targets.backfill.generator import declare_streams, write_connector
    from destination_ingress.targets.backfill.settings import stream_entries

    if not options.out:
        raise ConfigError("--out is empty. Give it a folder, such as backfill-airbyte.")
    entries = stream_entries(read_json(options.config, "config")) if options.config else []
    streams = declare_streams(parse_catalog(read_json(options.catalog, "catalog")), entries)
    changed = write_connector(streams, Path(options.out))
    lines = [f"Stream {stream_label((s.namespace, s.name))}: {s.document_type}" for s in streams]
    lines += [f"Wrote {printable(str(path))}" for path in changed]
    if changed:
        lines.append(
            "Deploy it with Backfill's command line, and give its connection a secret. Then put "
            "that secret and the connection's URL in the config, as webhook_secret and webhook_url."
        )
    else:
        lines.append(f"The connector in {quoted(options.out)} is up to date.")
    return "\n".join(lines) + "\n"
