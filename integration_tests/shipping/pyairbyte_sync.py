"""Run by PyAirbyte's own Python. Each line of stdin asks for a sync, as JSON, and is answered
on the file descriptor that the argument names.

Importing PyAirbyte takes longer than a sync, so one process runs them all. Each has new connector
objects, and finds the state of the one before in PyAirbyte's default cache.
"""

import json
import sys
import traceback
from pathlib import Path

import airbyte


def settings(connector):
    return {**connector, "local_executable": Path(connector["local_executable"])}


def sync(source, destination, route, checks):
    source = airbyte.get_source(**settings(source), streams="*")
    destination = airbyte.get_destination(**settings(destination))
    if checks:
        source.check()
        destination.check()
    destination.write(source, **({} if route == "cache" else {"cache": False}))


with open(int(sys.argv[1]), "w", buffering=1) as answers:
    for line in sys.stdin:
        try:
            sync(**json.loads(line))
            print(json.dumps("done"), file=answers)
        except Exception:
            print(json.dumps(traceback.format_exc()), file=answers)
