"""Conversations recorded from Convex's own server go the same way here."""

import json
import runpy
from contextlib import closing

import pytest

from integration_tests.harness.process import ROOT
from integration_tests.harness.programs import missing
from local_convex.app import create_app
from local_convex.deployment import Deployment

FOLDER = ROOT.parent / "shared" / "convex-recordings"
RECORDINGS = FOLDER / "recordings.jsonl"
KEY = "k3y"


def conversations():
    if not RECORDINGS.is_file():
        return [pytest.param(None, id="absent")]
    recorded = map(json.loads, RECORDINGS.read_text(encoding="utf-8").splitlines())
    return [pytest.param(conversation, id=conversation["name"]) for conversation in recorded]


@pytest.fixture(scope="module")
def replay():
    """The script that came with the recordings, which says what must be equal."""
    if not RECORDINGS.is_file():
        missing(f"The recordings of Convex's server are not in {FOLDER}.")
    return runpy.run_path(str(FOLDER / "replay.py"))


def in_process(client):
    """Takes the place of the script's `send`, to spare a server for each conversation."""

    def send(step):
        headers = {"Authorization": "Convex {key}", "Content-Type": "application/json"}
        headers |= step.get("headers", {})
        method, path = step["request"].split()
        reply = client.open(
            path,
            method=method,
            query_string=step.get("query"),
            data=json.dumps(step["body"]) if "body" in step else step.get("text"),
            headers={n: v.replace("{key}", KEY) for n, v in headers.items() if v is not None},
        )
        return reply.status_code, reply.json if reply.is_json else reply.text

    return send


@pytest.mark.parametrize("conversation", conversations())
def test_a_recorded_conversation_goes_as_on_convex(replay, conversation, tmp_path):
    essence = replay["essence"]
    with closing(Deployment(tmp_path / "db.sqlite")) as deployment:
        deployment.set_schema(conversation.get("schema"))
        talk = replay["Conversation"](None, KEY)
        talk.send = in_process(create_app(deployment, key=KEY).test_client())
        for number, step in enumerate(conversation["steps"]):
            wanted = essence(step["status"], step["reply"])
            assert essence(*talk.play(step)) == wanted, f"step {number}, {step['request']}"
