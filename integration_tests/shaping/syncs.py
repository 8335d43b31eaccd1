"""What the tests of shaping share: commands run in this process, and schemas in short."""

import hmac
import json

from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from destination_ingress.airbyte.protocol import load_config, write
from destination_ingress.runs.run import Run
from destination_ingress.sources.airbyte.messages import Parser
from destination_ingress.sources.airbyte.refreshes import read_catalog
from integration_tests.harness.messages import feed, records, stream
from integration_tests.harness.process import DESTINATION, Result, arguments, run

HASH_KEY = "pepper-for-tests"


def of(*kinds, **more):
    return {"type": ["null", *kinds], **more}


def shape(**properties):
    return of("object", properties=properties)


TEXT, INTEGER, NUMBER = of("string"), of("integer"), of("number")
TIMESTAMP = of("string", format="date-time")


def hashed(text):
    return hmac.new(HASH_KEY.encode(), text.encode(), "sha256").hexdigest()


def rule(source, conversion=None, target=None):
    return {"source": source, "as": conversion, "target": target}


def mapping(*rules, name="t", **options):
    """The target's options, with these rules for one stream."""
    return {"hash_key": HASH_KEY, "streams": [{"stream": name, "fields": list(rules)}], **options}


def sync(convex, streams, messages, target=None, *, in_blocks=False, **options):
    """As `Convex.write`, at a tenth of the cost."""
    lines, chunks = [], [feed([m]) for m in messages] if in_blocks else [feed(messages)]
    output = Output(lines.append)
    try:
        write(convex.config(target, **options), {"streams": streams}, chunks, output)
    except ConnectorError as error:
        output.failure(error)
        return Result(1, b"".join(lines))
    return Result(0, b"".join(lines))


def stored(convex, rows, target, fields=None, key=None):
    """The rows of table "t" after these records."""
    entry = stream("t", "append_dedup" if key else "append", key, fields=fields)
    sync(convex, [entry], records("t", rows), target).ok()
    return convex.rows("t")


def verified(convex, streams, messages, target):
    output = Output(lambda _lines: None)
    parsed = read_catalog({"streams": streams})
    config = load_config(convex.config(target), output)
    verifier = Run(config, output).target.verifier(parsed)
    verifier.add(Parser(parsed, print).parse(feed(messages)).records)
    (finding,) = verifier.findings()
    return finding


def schema(folder, streams, target=None, *flags):
    """The command, with a config that names no deployment."""
    files = arguments(folder, catalog={"streams": streams}, config={"target": target})
    return run([*DESTINATION, "schema", *files, *flags])


def declare_printed_schema(convex, streams, target):
    printed = schema(convex.folder, streams, target, "--json")
    convex.deployment.set_schema(json.loads(printed.stdout))
