"""Backfill's REST create routes: one POST a record, under a key that never changes."""

import json
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

from pydantic import SecretStr

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, printable
from connector_kit.http import HttpError, Reply
from connector_kit.retry import RetryPolicy
from destination_ingress.records import Cause, Refused
from destination_ingress.report.report import Report
from destination_ingress.targets.backfill.channel import Channel, DocumentPayload
from destination_ingress.targets.backfill.settings import BackfillSettings, StreamRoute
from destination_ingress.targets.backfill.streams import Endpoint
from destination_ingress.targets.base import BatchRefused, Limits, Send
from destination_ingress.targets.bearer import BearerClient

_BUILT_IN = {"customers": "/v1/customers", "invoices": "/v1/invoices"}
_SAFE_TO_LOG = re.compile(r"[\w.\[\]-]{1,80}", re.ASCII)


class CreateRoutes(Channel):
    updates = False
    api_name = "create routes"

    def __init__(
        self, settings: BackfillSettings, token: SecretStr, report: Report, policy: RetryPolicy
    ) -> None:
        self.limits = Limits(
            weight_per_request=1,
            bytes_per_request=1,
            concurrent_requests=settings.max_concurrent_requests,
        )
        self._report = report
        self._paths: dict[Stream, str] = {}
        self._http = BearerClient("Backfill", settings.base_url, token, report.output, policy)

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

    def endpoint(self, stream: Stream, entry: StreamRoute) -> Endpoint:
        path = entry.route or _BUILT_IN.get(stream.name)
        if not path:
            raise ConfigError(
                f"Stream {stream.label} has no Backfill route. Only customers and invoices have "
                "one built in; give it a route under target.streams, or leave the stream out."
            )
        if entry.document_type:
            self._report.warn_once(stream, "its document_type is used only with a webhook_url.")
        name = path.rpartition("/")[2]
        singular = f"{name[:-3]}y" if name.endswith("ies") else name.removesuffix("s")
        return Endpoint(path.removeprefix("/v1/"), singular, f"POST {path}")

    def connect(self, endpoints: Mapping[Stream, Endpoint]) -> None:
        self._paths = {stream: f"/v1/{endpoint.resource}" for stream, endpoint in endpoints.items()}
        self.check()

    def lane(self, stream: Stream, share: int) -> Hashable:
        return share

    def request(self, batch: list[DocumentPayload]) -> Send:
        (document,) = batch
        return lambda: self._create(document)

    def _create(self, document: DocumentPayload) -> None:
        record, key = document.record, document.idempotency_key
        path = self._paths[record.stream]
        try:
            reply = self._http.request(
                "POST",
                path,
                body=bytes(document.body),
                headers={"Idempotency-Key": key},
                on_retry=lambda _: self._report.retried([record.stream]),
            )
        except HttpError as error:
            known = _explain(error, path)
            if isinstance(known, Refused):
                known = BatchRefused(replace(known.cause, labels={"idempotency_key": key}))
            raise known from None
        if not reply.is_empty_or_json:
            raise self._http.wrong_url(reply)


def _explain(error: HttpError, path: str) -> Exception:
    reply = error.reply
    match reply.status:
        case 409:
            message = (
                "Backfill already holds a different version of it (HTTP 409) and the change was "
                "not applied; edit the document in Backfill"
            )
            return Refused(Cause("conflict", message, detail=_own_words(reply)))
        case 400 | 413 | 422:
            message = f"Backfill found it invalid ({printable(', '.join(_loggable(reply)))})"
            return Refused(Cause("validation", message, detail=_own_words(reply)))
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
