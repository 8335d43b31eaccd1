"""Builders for catalogs and protocol messages."""

import json


def stream(name, mode="append", key=None, *, namespace=None, fields=None, **more):
    """A catalog entry. `key` is one field name, or a list of paths."""
    properties = fields if isinstance(fields, dict) else {field: {} for field in fields or ()}
    return {
        "stream": {
            "name": name,
            "namespace": namespace,
            "json_schema": {"type": "object", "properties": properties},
            "supported_sync_modes": ["full_refresh", "incremental"],
        },
        "sync_mode": "full_refresh" if mode == "overwrite" else "incremental",
        "destination_sync_mode": mode,
        "primary_key": [[key]] if isinstance(key, str) else key,
        **more,
    }


def record(name, data, namespace=None):
    """`data` is a value, or bytes that go into the line as they are."""
    raw = data if isinstance(data, bytes) else json.dumps(data).encode()
    head = json.dumps({"stream": name, "namespace": namespace, "emitted_at": 1})[:-1].encode()
    return b'{"type":"RECORD","record":' + head + b',"data":' + raw + b"}}"


def records(name, rows, namespace=None):
    return [record(name, row, namespace) for row in rows]


def deletion(name, **key):
    return record(name, {**key, "_ab_cdc_lsn": 7, "_ab_cdc_deleted_at": "2026-01-01T00:00:00Z"})


def state(name, number, namespace=None):
    descriptor = {"name": name, "namespace": namespace}
    body = {"stream_descriptor": descriptor, "stream_state": {"cursor": number}}
    return {"type": "STATE", "state": {"type": "STREAM", "id": number, "stream": body}}


def status(name, value):
    body = {"stream_descriptor": {"name": name}, "status": value}
    return {
        "type": "TRACE",
        "trace": {"type": "STREAM_STATUS", "emitted_at": 1, "stream_status": body},
    }


def feed(messages):
    if isinstance(messages, bytes):
        return messages
    return b"".join(
        (message if isinstance(message, bytes) else json.dumps(message).encode()) + b"\n"
        for message in messages
    )
