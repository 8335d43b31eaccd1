"""Revisions as RECORD lines, spelled alike whichever API they came from."""

import json
import time
from collections.abc import Iterable
from datetime import datetime, timedelta

import msgspec
from msgspec import Raw

from connector_kit.catalog import Stream
from connector_kit.reading.progress import Step

_EPOCH = datetime(1970, 1, 1)
_NOT_DELETED = b',"_deleted":false'
_CDC_FIELDS = b',"_ab_cdc_lsn":%d,"_ab_cdc_updated_at":%b,"_ab_cdc_deleted_at":%b}}}\n'


class RecordFormat:
    """A record is the value of the older routes, with the CDC fields spliced onto its end.

    Those routes put `_deleted` ahead of a change's fields, and leave it out of a snapshot's.
    """

    def __init__(self, stream: Stream) -> None:
        self._envelope = {"stream": stream.name}
        if stream.namespace:
            self._envelope["namespace"] = stream.namespace
        owner = {"_component": stream.namespace or "", "_table": stream.name}
        self._owner = msgspec.json.encode(owner)[:-1]

    def lines(self, step: Step, documents: Iterable[bytes | Raw]) -> list[bytes]:
        envelope = {**self._envelope, "emitted_at": time.time_ns() // 10**6}
        start = b'{"type":"RECORD","record":%b,"data":' % json.dumps(envelope)[:-1].encode()
        pairs = zip(step.revisions, documents, strict=True)
        lines = []
        if not step.from_data_sync:
            layout = b"%b%b%b" + _CDC_FIELDS
            for revision, document in pairs:
                ts, when = revision.ts, cdc_time(revision.ts)
                flag = _NOT_DELETED if revision.deleted is None else b""
                deleted_at = when if revision.deleted else b"null"
                lines.append(
                    layout % (start, memoryview(document)[:-1], flag, ts, when, deleted_at)
                )
            return lines
        start += self._owner
        layout = b'%b,"_ts":%d%b,%b%b' + _CDC_FIELDS
        before, after = (b"", _NOT_DELETED) if step.in_snapshot else (_NOT_DELETED, b"")
        for revision, document in pairs:
            ts, when, fields = revision.ts, cdc_time(revision.ts), memoryview(document)[1:-1]
            if revision.deleted:
                lines.append(layout % (start, ts, b',"_deleted":true', fields, b"", ts, when, when))
            else:
                lines.append(layout % (start, ts, before, fields, after, ts, when, b"null"))
        return lines


def cdc_time(nanoseconds: int) -> bytes:
    """UTC to the microsecond, with no zone, as a JSON string.

    Rounded through a float only so that the text equals that of airbyte-source-convex.
    """
    return msgspec.json.encode(_EPOCH + timedelta(0, nanoseconds / 1e9))
