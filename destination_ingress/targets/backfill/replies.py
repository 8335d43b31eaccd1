"""What the webhook route answers. A reply is believed only if it accounts for every record."""

import re
from typing import Any, Literal

import msgspec

from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.http import Reply
from destination_ingress.records import Cause
from destination_ingress.targets.backfill.channel import DocumentPayload

_SAFE_TO_LOG = re.compile(r"[\w.:-]{1,80}", re.ASCII)


class DeclaredStream(msgspec.Struct, rename="camel", frozen=True):
    """One of our streams, as the connector knows it."""

    key: str  # Its name in Backfill.
    name: str
    namespace: str | None
    document_type: str


class _Declaration(msgspec.Struct):
    streams: list[DeclaredStream]


class _Failure(msgspec.Struct, rename="camel"):
    index: int
    retryable: bool
    reason: Any = None
    message: Any = None
    idempotency_key: str | None = None


class _Result(msgspec.Struct, rename="camel"):
    status: Literal["ingested", "observed"]
    count: int
    imported: int
    failed: int
    failed_records: list[_Failure] = []


def read_declaration(reply: Reply) -> list[DeclaredStream] | None:
    try:
        return msgspec.convert(reply.fields, _Declaration).streams
    except msgspec.ValidationError:
        return None


def read_result(reply: Reply, sent: list[DocumentPayload]) -> dict[DocumentPayload, Cause]:
    """Why each refused record was refused. All the others are booked."""
    try:
        result = msgspec.convert(reply.fields, _Result)
    except msgspec.ValidationError as error:
        # Only the place, as the rest of the error can quote a value.
        field = re.search(r"`(\$[\w.\[\]]*|\w+)`$", str(error))
        where = f" at {field[1]}" if field else ""
        raise _unbelievable(sent, f"is not a batch result{where}") from None
    if result.status == "observed":
        raise ConfigError(
            "Backfill is in observation mode: it checked the records and booked none. End that "
            "mode in Backfill, and run the sync again."
        )
    failures = result.failed_records
    if (
        result.count != len(sent)
        or result.imported != len(sent) - result.failed
        or len(failures) != result.failed
    ):
        raise _unbelievable(
            sent,
            f"does not add up: count {result.count}, imported {result.imported}, failed "
            f"{result.failed}, and {len(failures)} in failedRecords",
        )
    causes: dict[DocumentPayload, Cause] = {}
    for failure in sorted(failures, key=lambda failure: failure.index):
        document = sent[failure.index] if 0 <= failure.index < len(sent) else None
        if (
            document is None
            or document in causes
            or failure.idempotency_key not in (None, document.idempotency_key)
        ):
            raise _unbelievable(sent, f"has a failure whose index, {failure.index}, does not fit")
        causes[document] = _cause(failure)
    return causes


def _cause(failure: _Failure) -> Cause:
    """Backfill's words can quote a value, so only a reason that is a plain code is logged."""
    reason, words = failure.reason, [failure.message]
    if not (isinstance(reason, str) and _SAFE_TO_LOG.fullmatch(reason)):
        reason, words = "validation", [failure.reason, failure.message]
    detail = " ".join(str(each) for each in words if each is not None)
    message = "Backfill refused it, in words that only rejected_records_file may hold"
    return Cause(reason, message, failure.retryable, detail)


def _unbelievable(sent: list[DocumentPayload], problem: str) -> ConnectorError:
    return ConnectorError(
        f"Backfill's reply to a batch of {len(sent)} from stream {sent[0].record.stream.label} "
        f"{problem}. So nobody knows which records are stored, and none is acknowledged. Run the "
        "sync again, which is safe, and see the connector's log in Backfill if this repeats."
    )
