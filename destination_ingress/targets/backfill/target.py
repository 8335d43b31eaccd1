"""Backfill behind the target interface: one POST a record, under a key that never changes."""

import json
import re

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, printable, quoted
from connector_kit.http import HttpError, Reply
from connector_kit.retry import RetryPolicy
from destination_ingress.cdc import is_delete
from destination_ingress.json_text import exact_reader, read_key_fields
from destination_ingress.records import Fault, Record, Refused
from destination_ingress.report import Report, Words
from destination_ingress.targets.backfill.bodies import BodyWriter
from destination_ingress.targets.backfill.keys import idempotency_key, source_id
from destination_ingress.targets.backfill.routes import Route, plan_route
from destination_ingress.targets.base import Limits, Send, Target
from destination_ingress.targets.bearer import BearerClient
from destination_ingress.targets.identity import key_texts
from destination_ingress.targets.settings import BackfillSettings

_SAFE_TO_LOG = re.compile(r"[\w.\[\]-]{1,80}", re.ASCII)


class BackfillTarget(Target):
    words = Words(received="submitted", stored="imported", rejected="failed")

    def __init__(self, settings: BackfillSettings, report: Report, policy: RetryPolicy) -> None:
        self.limits = Limits(
            weight_per_request=1,
            bytes_per_request=1,
            concurrent_requests=settings.max_concurrent_requests,
        )
        self._settings = settings
        self._report = report
        self._routes: dict[Stream, Route] = {}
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

    def plan(self, streams: list[Stream]) -> None:
        self._routes = {stream: plan_route(stream, self._settings.streams) for stream in streams}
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

    def encode(self, records: list[Record]) -> None:
        for record in records:
            try:
                self._encode(record)
            except Refused as refusal:
                record.fault = refusal.fault

    def request(self, batch: list[Record]) -> Send:
        (record,) = batch
        return lambda: self._create(record)

    def _create(self, record: Record) -> None:
        key, _, body = bytes(record.body).partition(b"\n")
        path = self._routes[record.stream].path
        try:
            reply = self._http.request(
                "POST",
                path,
                body=body,
                headers={"Idempotency-Key": key.decode()},
                on_retry=lambda _: self._report.retried([record.stream]),
            )
        except HttpError as error:
            raise _explain(error, path) from None
        if not reply.is_empty_or_json:
            raise self._http.wrong_url(reply)

    def identify(self, record: Record) -> dict[str, str | None]:
        route = self._routes[record.stream]
        try:
            parts = key_texts(read_key_fields(record), record.stream)
        except Refused:
            return {
                "document_type": route.document_type,
                "source_id": None,
                "idempotency_key": None,
            }
        key = None
        if record.body:
            key = bytes(record.body).partition(b"\n")[0].decode()
        elif self._settings.idempotency_key == "identity":
            key = idempotency_key(self._settings.source_system, route.resource, parts)
        return {
            "document_type": route.document_type,
            "source_id": source_id(parts),
            "idempotency_key": key,
        }

    def _encode(self, record: Record) -> None:
        """The record's `body` is its idempotency key, a newline, and the request's body."""
        settings, route = self._settings, self._routes[record.stream]
        data = exact_reader.read(record)
        parts = key_texts(data, record.stream)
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
        record.body = key.encode() + b"\n" + body
        # Two versions of one record must not race each other.
        record.lane = hash((route.path, *parts)) % self.limits.concurrent_requests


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
