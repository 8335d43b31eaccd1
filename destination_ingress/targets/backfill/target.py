"""Backfill behind the target interface: one POST a record, under a key that never changes."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, printable, quoted
from connector_kit.http import HttpError, Reply
from connector_kit.retry import RetryPolicy
from destination_ingress.records import Encoded, Fault, Payload, Record, Refused
from destination_ingress.records.cdc import is_delete
from destination_ingress.records.identity import key_texts
from destination_ingress.records.json_text import exact_reader, read_key_fields
from destination_ingress.reporting.rejects import RejectedRecords
from destination_ingress.reporting.report import Report, SummaryTerms
from destination_ingress.targets.backfill.bodies import BodyWriter
from destination_ingress.targets.backfill.keys import idempotency_key, source_id
from destination_ingress.targets.backfill.routes import Route, plan_route
from destination_ingress.targets.backfill.settings import BackfillSettings
from destination_ingress.targets.base import (
    BatchRefused,
    Deliver,
    Limits,
    Send,
    StreamWriter,
    Target,
    encode_each,
)
from destination_ingress.targets.bearer import BearerClient

_SAFE_TO_LOG = re.compile(r"[\w.\[\]-]{1,80}", re.ASCII)


class _Create(Payload, frozen=True, gc=False, kw_only=True):
    idempotency_key: str


class _NoRemoval(StreamWriter):
    """Airbyte's Clear is an overwrite with no records, and one that fails blocks a connection."""

    removes_rows = False

    def __init__(self, stream: Stream, report: Report) -> None:
        super().__init__("Backfill")
        self._stream = stream
        self._report = report

    def finish(self, deliver: Deliver) -> None:
        self.preview()

    def preview(self) -> None:
        self._report.warn_once(
            self._stream, "nothing was cleared, since documents in Backfill cannot be removed."
        )


class _Labels(RejectedRecords):
    def __init__(self, settings: BackfillSettings, routes: Mapping[Stream, Route]) -> None:
        self._settings = settings
        self._routes = routes

    def labels(self, record: Record) -> dict[str, str | None]:
        if not (route := self._routes.get(record.stream)):
            return {}
        labels = {"document_type": route.document_type, "source_id": None, "idempotency_key": None}
        try:
            parts = key_texts(read_key_fields(record, record.stream.key), record.stream.key)
        except Refused:
            return labels
        if self._settings.idempotency_key == "identity":
            system = self._settings.source_system
            labels["idempotency_key"] = idempotency_key(system, route.resource, parts)
        return {**labels, "source_id": source_id(parts)}


class BackfillTarget(Target):
    terms = SummaryTerms(received="submitted", stored="imported", rejected="failed")

    def __init__(self, settings: BackfillSettings, report: Report, policy: RetryPolicy) -> None:
        self.limits = Limits(
            weight_per_request=1,
            bytes_per_request=1,
            concurrent_requests=settings.max_concurrent_requests,
        )
        self._settings = settings
        self._report = report
        self._routes: dict[Stream, Route] = {}
        self.rejected_records = _Labels(settings, self._routes)
        self._writers: dict[Stream, BodyWriter] = {}
        self._http = BearerClient(
            "Backfill", settings.base_url, settings.api_token, report.output, policy
        )

    def check(self) -> None:
        try:
            reply = self._http.request("GET", "/v1/accounts", params={"limit": "1"})
        except HttpError as error:
            reply = error.reply
        if reply.status == 401:
            raise _bad_token(reply)
        # A 403 is a valid token without finance:read, which may still be allowed to write.
        if reply.status not in (200, 403) or not reply.fields:
            raise self._http.wrong_url(reply)

    def plan(self, streams: list[Stream]) -> Mapping[Stream, StreamWriter]:
        kept = [stream for stream in streams if not stream.replaces_rows]
        self._routes |= {stream: plan_route(stream, self._settings.streams) for stream in kept}
        first_users: dict[str, Stream] = {}
        for stream, route in self._routes.items():
            self._writers[stream] = BodyWriter(stream, route.renames, self._report)
            self._report.output.info(f"Stream {stream.label} goes to POST {route.path}.")
            if (other := first_users.setdefault(route.path, stream)) is not stream:
                self._report.warn_once(
                    stream, f"it shares a route with {other.label}, so equal ids are one document."
                )
        for name in {entry.stream for entry in self._settings.streams} - {s.name for s in streams}:
            self._report.output.warn(f"target.streams names {quoted(name)}, which is not synced.")
        self.check()
        return {
            s: _NoRemoval(s, self._report) if s.replaces_rows else StreamWriter("Backfill")
            for s in streams
        }

    def encode(self, records: list[Record]) -> Encoded:
        return encode_each(records, self._encode)

    def request(self, batch: list[Payload]) -> Send:
        (payload,) = batch
        assert isinstance(payload, _Create)
        return lambda: self._create(payload)

    def _create(self, payload: _Create) -> None:
        record, key = payload.record, payload.idempotency_key
        path = self._routes[record.stream].path
        try:
            reply = self._http.request(
                "POST",
                path,
                body=bytes(payload.body),
                headers={"Idempotency-Key": key},
                on_retry=lambda _: self._report.retried([record.stream]),
            )
        except HttpError as error:
            known = _explain(error, path)
            if isinstance(known, Refused):
                known = BatchRefused(replace(known.fault, labels={"idempotency_key": key}))
            raise known from None
        if not reply.is_empty_or_json:
            raise self._http.wrong_url(reply)

    def _encode(self, record: Record) -> Payload:
        if record.stream.replaces_rows:
            raise ConfigError(
                f"Stream {record.stream.label} is set to overwrite, but documents in Backfill "
                "cannot be removed. Switch the stream to Append + Deduped."
            )
        settings, route = self._settings, self._routes[record.stream]
        data = exact_reader.read(record)
        parts = key_texts(data, record.stream.key)
        if is_delete(data):
            raise Refused(
                Fault(
                    "delete_unsupported",
                    "it is a delete, which Backfill's create routes cannot apply; void or delete "
                    "the document in Backfill",
                )
            )
        provenance = {"source_system": settings.source_system, "source_id": source_id(parts)}
        body = self._writers[record.stream].write(
            data, provenance if settings.add_provenance else {}
        )
        content = body if settings.idempotency_key == "content" else None
        key = idempotency_key(settings.source_system, route.resource, parts, content)
        # Two versions of one record must not race each other.
        lane = hash((route.path, *parts)) % self.limits.concurrent_requests
        return _Create(record, body, lane, idempotency_key=key)


def _explain(error: HttpError, path: str) -> Exception:
    reply = error.reply
    match reply.status:
        case 409:
            message = (
                "Backfill already holds a different version of it (HTTP 409) and the change was "
                "not applied; edit the document in Backfill"
            )
            return Refused(Fault("conflict", message, detail=_own_words(reply)))
        case 400 | 413 | 422:
            message = f"Backfill found it invalid ({printable(', '.join(_loggable(reply)))})"
            return Refused(Fault("validation", message, detail=_own_words(reply)))
        case 401:
            return _bad_token(reply)
        case 403:
            return ConfigError(
                f"The api_token may not POST {path} ({reply.summary}). Create a token with the "
                "route's write scope, which is finance:write for customers and invoices."
            )
        case 404 | 405:
            return ConfigError(
                f"Backfill has no create route {path} ({reply.summary}). Correct the stream's "
                "route under target.streams."
            )
    return error


def _bad_token(reply: Reply) -> ConfigError:
    return ConfigError(
        f"Backfill did not accept the api_token ({reply.summary}). It is wrong, expired or "
        "revoked. Create one under Settings, API keys."
    )


def _loggable(reply: Reply) -> list[str]:
    """The status, the fields at fault and the request id. The messages can quote values."""
    errors = reply.fields.get("errors")
    problems = [e for e in errors if isinstance(e, dict)] if isinstance(errors, list) else []
    labelled = [("field", problem.get("field")) for problem in problems]
    labelled.append(("request", reply.fields.get("request_id")))
    return [reply.summary] + [
        f"{label} {text}"
        for label, text in labelled
        if isinstance(text, str) and _SAFE_TO_LOG.fullmatch(text)
    ]


def _own_words(reply: Reply) -> str:
    return json.dumps(reply.fields) if reply.fields else ""
