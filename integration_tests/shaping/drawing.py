"""Catalogs, mappings and records, drawn at random. Each record fits its catalog."""

from integration_tests.harness.messages import deletion, record, stream
from integration_tests.shaping.syncs import HASH_KEY, rule

# No name of Object.prototype is here: convex-test takes an absent `valueOf` for the method.
NAMES = [
    *("a", "b", "total", "userId", "Unit Price", "unit-price", "unit_price", "1st", "x.y"),
    *("_id", "$ref", "größe", "市", "式", "source_id", "class", "", "n" * 70),
]
SCALARS = {
    "string": ["", "text", "é😀", "12"],
    "integer": [0, -7, 2**53, 2**64],
    "number": [1.5, -0.25, 3, 1e21, 2**70, 0.1 + 0.2],
    "boolean": [True, False],
    "date": ["2026-02-28"],
    "date-time": ["2026-01-01T10:00:00Z", "1960-06-01T10:00:00.123456+02:00"],
}
ANYTHING = [1, "x", None, [1, {"_a": None}], {"a b": {"c": None}}]
OPTIONS = {
    "field_names": ["keep", "identifiers", "identifiers"],
    "unlisted_fields": ["keep", "drop"],
    "nulls": ["keep", "drop"],
    "timestamps": ["text", "epoch_ms"],
    "cdc_deletes": ["delete", "flag"],
    "dedup_winner": ["last", "newest_cursor"],
    "overwrite_strategy": ["clear", "atomic", "merge"],
    "record_id_field": [None, "rid"],
}
KEYS = [None, [["id"]], [["Order ID"]], [["id"], ["part"]], [["ref", "Line No"]]]
CDC = {"_ab_cdc_lsn": {"type": "number"}, "_ab_cdc_deleted_at": {"type": ["null", "string"]}}


def draw_sync(rng, names):
    """The streams, the messages and the target's options."""
    target = {option: rng.choice(values) for option, values in OPTIONS.items()}
    target |= {"hash_key": HASH_KEY, "streams": []}
    streams, messages = [], []
    for name in names:
        key = rng.choice(KEYS)
        mode = rng.choice(["append", "overwrite", *["append_dedup"] * 3 * bool(key)])
        is_cdc = bool(key) and rng.random() < 0.4
        fields = _properties(rng, 2, rng.randint(2, 6))
        rules = list(_rules(rng, fields, ""))
        for path in key or ():
            conversion = rng.choice([None, None, "string", "number", "hash"])
            rules.append(rule(".".join(path), conversion, rng.choice([None, f"k{len(rules)}"])))
        for number in range(6):
            data = _object(rng, fields, target["unlisted_fields"] == "drop")
            messages.append(record(name, data | _key(key, number, number)))
        if is_cdc:
            messages.append(deletion(name, **_key(key, 1, 1)))
        integer = {"type": ["null", "integer"]}
        fields |= _key(key, integer, integer, as_schema=True) | (CDC if is_cdc else {})
        streams.append(stream(name, mode, key, fields=fields, cursor_field=["id"]))
        target["streams"].append({"stream": name, "fields": rules})
    return streams, messages, target


def _key(key, first, second, *, as_schema=False):
    if not key:
        return {}
    if len(key) == 2:
        return {"id": first, "part": second or None}
    top, *inner = key[0]
    if not inner:
        return {top: first}
    value = {inner[0]: first}
    return {top: {"type": "object", "properties": value} if as_schema else value}


def _properties(rng, depth, count):
    names = NAMES if rng.random() < 0.5 else NAMES[:4]
    return {name: _schema(rng, depth) for name in rng.choices(names, k=count)}


def _schema(rng, depth):
    nested = ["object", "object", "array", "union"] * 2 if depth else []
    kind = rng.choice([*SCALARS, "any", "map", *nested])
    null = ["null"] * (rng.random() < 0.7)
    match kind:
        case "any":
            return {}
        case "map":
            return {"type": ["object", *null]}
        case "object":
            more = rng.choice([{}, {}, {"additionalProperties": True}])
            return {"type": ["object", *null], "properties": _properties(rng, depth - 1, 3), **more}
        case "array":
            return {"type": ["array", *null], "items": _schema(rng, depth - 1)}
        case "union":
            members = [_schema(rng, depth - 1) or {"type": ["string"]} for _ in range(2)]
            return {rng.choice(["anyOf", "oneOf"]): members}
        case "date" | "date-time":
            return {"type": ["string", *null], "format": kind}
    return {"type": [kind, *null]}


def _rules(rng, properties, start):
    for number, (name, schema) in enumerate(properties.items()):
        if not name:  # A rule cannot name it.
            continue
        kind = schema.get("format") or schema.get("type", [None])[0]
        fitting = {"date": "epoch_ms", "date-time": "epoch_ms", "integer": "number"}.get(kind)
        if rng.random() < 0.35:
            conversion = rng.choice([None, fitting, fitting, "string", "json", "hash", "omit"])
            yield rule(start + name, conversion, rng.choice([None, f"renamed{number}"]))
        inner = schema.get("items", schema).get("properties", {})
        yield from _rules(rng, inner, f"{start}{name}.")


def _object(rng, properties, adds_unlisted):
    present = [name for name in properties if rng.random() < 0.85]
    data = {name: _value(rng, properties[name], adds_unlisted) for name in present}
    return data | ({"Not Listed": rng.choice(ANYTHING)} if adds_unlisted else {})


def _value(rng, schema, adds_unlisted):
    if members := schema.get("anyOf") or schema.get("oneOf"):
        return _value(rng, rng.choice(members), adds_unlisted)
    if not schema:
        return rng.choice(ANYTHING)
    kind, *null = schema["type"]
    if null and rng.random() < 0.2:
        return None
    if kind == "array":
        return [_value(rng, schema["items"], adds_unlisted) for _ in range(rng.randint(0, 3))]
    if kind == "object" and "properties" not in schema:
        return {"any name": rng.choice(ANYTHING)}
    if kind == "object":
        return _object(rng, schema["properties"], adds_unlisted)
    return rng.choice(SCALARS[schema.get("format", kind)])
