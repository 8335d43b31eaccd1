"""A source whose config lists its streams and their rows. A position is a count of rows."""

import json
import sys

action, *flags = sys.argv[1:]
given = {}
for flag, path in zip(flags[::2], flags[1::2], strict=True):
    with open(path, encoding="utf-8") as file:
        given[flag[2:]] = json.load(file)
config = given["config"]


def say(kind, body):
    print(json.dumps({"type": kind.upper(), kind: body}))


if action == "discover":
    say("catalog", {"streams": config["streams"]})
    sys.exit()

saved = [state["stream"] for state in given.get("state") or []]
sent = {s["stream_descriptor"]["name"]: s["stream_state"].get("sent", 0) for s in saved}
for entry in given["catalog"]["streams"]:
    name, namespace = entry["stream"]["name"], entry["stream"]["namespace"]
    stream, rows = {"stream_descriptor": {"name": name, "namespace": namespace}}, config[name]
    for row in rows[sent.get(name, 0) :]:
        say("record", {"stream": name, "namespace": namespace, "data": row, "emitted_at": 1})
    say("state", {"type": "STREAM", "stream": {**stream, "stream_state": {"sent": len(rows)}}})
    status = {**stream, "status": "COMPLETE"}
    say("trace", {"type": "STREAM_STATUS", "emitted_at": 1, "stream_status": status})
