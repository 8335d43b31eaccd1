"""What the tests of the guards share: runs on table "t", in this process."""

import json

from integration_tests.harness.messages import records, status, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.shaping.syncs import sync

TAKE_OVER = {"take_over": ["t"]}


def people(*numbers, **more):
    return [{"id": n, "name": f"name {n}", **more} for n in numbers]


def send(convex, mode, key, rows, target=None, *, is_proved=True, fields=None, **options):
    messages = [*records("t", rows), *[status("t", "COMPLETE")] * is_proved]
    return sync(convex, [stream("t", mode, key, fields=fields)], messages, target, **options)


def append(convex, rows, target=None, **more):
    return send(convex, "append", None, rows, target, **more)


def upsert(convex, rows, target=None, key="id", **more):
    return send(convex, "append_dedup", key, rows, target, **more)


def merge(convex, rows, target=None, key="id", **more):
    return send(convex, "overwrite", key, rows, target, **more)


def swap(convex, rows, target=None, **more):
    return send(convex, "overwrite", None, rows, target, **more)


def clear(convex, rows, target=None, **more):
    return swap(convex, rows, {**(target or {}), "overwrite_strategy": "clear"}, **more)


def load_file(convex, content, *flags, name="t.csv"):
    """The command's exit code, its words and its --json result."""
    (convex.folder / name).write_text(content)
    config = arguments(convex.folder, config=convex.config())
    done = run([*DESTINATION, "load", str(convex.folder / name), *config, "--json", *flags])
    return done.code, done.stderr.decode(), json.loads(done.stdout)


def refusal(convex, attempt):
    """The message of a run that has to fail and leave table "t" exactly as it was."""
    before = convex.deployment.rows("t")
    message = attempt().config_error
    assert convex.deployment.rows("t") == before
    return message


def ids(convex):
    return [row["_id"] for row in convex.deployment.rows("t")]


def schema(**tables):
    """Each table is its fields' validators, which are all optional, or None for any document."""

    def document(fields):
        members = {name: {"fieldType": kind, "optional": True} for name, kind in fields.items()}
        return {"type": "object", "value": members}

    declared = [
        {"tableName": name, "indexes": [], "documentType": fields and document(fields)}
        for name, fields in tables.items()
    ]
    return {"tables": declared, "schemaValidation": True}


def refer_to_t(convex):
    convex.deployment.set_schema(schema(t=None, notes={"of": {"type": "id", "tableName": "t"}}))
