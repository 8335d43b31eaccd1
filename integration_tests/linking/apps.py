"""An app's schema in short, and its rows as it would follow them."""

from integration_tests.harness.convex import user_fields
from integration_tests.harness.messages import records, status, stream
from integration_tests.shaping.syncs import sync

NUMBER, TEXT, NULL, BOOLEAN = ({"type": kind} for kind in ("number", "string", "null", "boolean"))


def id_of(table):
    return {"type": "id", "tableName": table}


def array(items):
    return {"type": "array", "value": items}


def union(*members):
    return {"type": "union", "value": list(members)}


def optional(validator):
    return {"fieldType": validator, "optional": True}


def shape(**fields):
    entries = {n: f if "fieldType" in f else {"fieldType": f} for n, f in fields.items()}
    return {"type": "object", "value": entries}


def declare(convex, *, indexed=True, **tables):
    """Each table with a field `id` has an index on it."""
    index = {"indexDescriptor": "by_key", "fields": ["id"]}
    described = [
        {
            "tableName": name,
            "documentType": document,
            "indexes": [index] * (indexed and "id" in document["value"]),
        }
        for name, document in tables.items()
    ]
    convex.deployment.set_schema({"tables": described, "schemaValidation": True})


def referring(name, **references):
    rules = [{"source": field, "references": table} for field, table in references.items()]
    return {"streams": [{"stream": name, "fields": rules}]}


def send(convex, mode="append_dedup", target=None, options=None, **tables):
    """One whole run, in which each table is keyed by `id`."""
    streams = [stream(name, mode, "id") for name in tables]
    messages = [m for name, rows in tables.items() for m in records(name, rows)]
    messages += [status(name, "COMPLETE") for name in tables]
    return sync(convex, streams, messages, target, **(options or {}))


def followed(convex, table, field):
    """By each row's key, the key of the row that `ctx.db.get` gives for the field."""
    deployment = convex.deployment
    keys = {row["_id"]: row.get("id") for t in deployment.tables() for row in deployment.rows(t)}

    def follow(value):
        return list(map(follow, value)) if isinstance(value, list) else value and keys[value]

    return {row["id"]: follow(row.get(field)) for row in deployment.rows(table)}


def ids(convex, table):
    return {row["id"]: row["_id"] for row in convex.deployment.rows(table)}


def by_key(convex, table):
    return {row["id"]: user_fields(row) for row in convex.deployment.rows(table)}


def calls(convex, table):
    """Of the function, to write that table."""
    sent = (request.json()["args"] for request in convex.server.received("mutation"))
    return [arguments for arguments in sent if arguments["table"] == table]


def reasons(convex):
    return [row["message"] for row in convex.rows("airbyte_rejected_records")]
