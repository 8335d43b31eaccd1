"""What the tests of overwriting share."""

from integration_tests.harness.messages import records, status, stream
from integration_tests.shaping.syncs import sync

STRATEGIES = ["clear", "atomic", "merge"]


def rows(numbers, version=0):
    return [{"id": n, "v": version} for n in numbers]


def bare_state(name, position):
    """As a source sends it. Only the platform adds an id."""
    body = {"stream_descriptor": {"name": name}, "stream_state": position}
    return {"type": "STATE", "state": {"type": "STREAM", "stream": body}}


def generation(name, number, minimum=None, *, job=None, mode="append", key=None, **more):
    return stream(
        name,
        mode,
        key,
        generation_id=number,
        minimum_generation_id=number if minimum is None else minimum,
        sync_id=job or number + 100,
        **more,
    )


def whole(name, data):
    return [*records(name, data), status(name, "COMPLETE")]


def fill(convex, table, data):
    """Rows as the app writes them. Returns their ids."""
    floats = [{n: float(v) if type(v) is int else v for n, v in row.items()} for row in data]
    return [convex.deployment.insert(table, row) for row in floats]


def store(convex, table, data, key=None):
    """Rows as an earlier run wrote them. Returns their ids."""
    entry = stream(table, "append_dedup" if key else "append", key)
    sync(convex, [entry], records(table, data)).ok()
    convex.server.requests.clear()
    return [row["_id"] for row in convex.deployment.rows(table)]


def declared(table, fields=None, **more):
    document = fields and {
        "type": "object",
        "value": {name: {"fieldType": kind, "optional": False} for name, kind in fields.items()},
    }
    tables = [{"tableName": table, "indexes": [], "documentType": document, **more}]
    return {"tables": tables, "schemaValidation": True}


def sent_documents(convex, table):
    requests = convex.server.received(convex.write_route)
    return [m["data"] for r in requests for m in r.json()["messages"] if m["tableName"] == table]
