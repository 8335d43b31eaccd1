"""HTTP to the webhook route of the connector that `backfill-connector` writes."""

import json
from collections.abc import Callable
from urllib.parse import urlsplit

from pydantic import SecretStr

from connector_kit.errors import ConfigError, TransientError
from connector_kit.http import HttpClient, HttpError, Reply
from connector_kit.output import Output
from connector_kit.retry import AttemptFailed, RetriesExhausted, Retry, RetryPolicy
from destination_ingress.records import Cause
from destination_ingress.targets.backfill.channel import DocumentPayload
from destination_ingress.targets.backfill.replies import (
    DeclaredStream,
    read_declaration,
    read_result,
)
from destination_ingress.targets.base import BatchRefused

FORMAT_VERSION = 1  # Of a request. A deployed route refuses any other, so it outlives releases.
WRITE_IT_AGAIN = "Run `destination-ingress backfill-connector` again, and deploy what it writes."
# By the codes that the route answers with.
_REFUSALS = {
    "wrong_secret": "The connector in Backfill did not accept the webhook_secret. Give both the "
    "same one.",
    "secret_not_set": "The connector in Backfill has no webhook_secret, so it refuses every "
    "request. Set one in its connection's settings.",
    "unknown_version": f"The connector in Backfill is from another release. {WRITE_IT_AGAIN}",
    "unknown_stream": "The connector in Backfill was replaced during the sync by one with other "
    f"streams. {WRITE_IT_AGAIN}",
}
_TOO_LARGE = Cause("too_large", "it is larger than Backfill takes in one request (HTTP 413)")


class RouteClient:
    def __init__(self, url: str, secret: SecretStr, output: Output, policy: RetryPolicy) -> None:
        parts = urlsplit(url)
        self._path = f"{parts.path}?{parts.query}".removesuffix("?")
        # Not in Authorization, which Backfill could take for one of its own tokens.
        headers = {"X-Webhook-Secret": secret.get_secret_value()}
        origin = f"{parts.scheme}://{parts.netloc}"
        self._http = HttpClient("Backfill", origin, headers, output=output, policy=policy)

    def declared_streams(self) -> list[DeclaredStream]:
        """Also proves the URL and the secret. The route ingests nothing for this."""
        body = json.dumps({"version": FORMAT_VERSION, "action": "describe"}).encode()
        try:
            reply = self._http.request("POST", self._path, body=body, quotes_records=False)
        except HttpError as error:
            raise self._explain(error.reply) from None
        if (streams := read_declaration(reply)) is None:
            raise self._wrong_url(reply)
        return streams

    def ingest(
        self,
        stream: DeclaredStream,
        documents: list[DocumentPayload],
        on_retry: Callable[[AttemptFailed], None],
    ) -> dict[DocumentPayload, Cause]:
        body = _batch(stream, documents)
        try:
            reply = self._http.request("POST", self._path, body=body, on_retry=on_retry)
        except HttpError as error:
            if error.reply.status == 413:
                raise BatchRefused(_TOO_LARGE) from None
            known = error.reply.code in _REFUSALS or error.reply.status in (401, 403, 404, 405)
            raise (self._explain(error.reply) if known else error) from None
        except RetriesExhausted as error:
            if error.last.retry is not Retry.UNKNOWN_OUTCOME:
                raise
            raise TransientError(
                f"{error.message} The connector's log in Backfill may name the cause, such as a "
                "document_type that it does not know. If it ran out of time, lower "
                "records_per_request."
            ) from None
        if not reply.fields:
            raise self._wrong_url(reply)
        return read_result(reply, documents)

    def _explain(self, reply: Reply) -> ConfigError:
        if reply.code in _REFUSALS:
            return ConfigError(_REFUSALS[reply.code])
        if reply.status in (401, 403):
            return ConfigError(
                f"{self._http.host} refused the request before the connector saw its secret "
                f"({reply.summary}). Check webhook_url, that the connection is active, and that "
                'Backfill allows this connector a webhook with auth "public".'
            )
        return self._wrong_url(reply)

    def _wrong_url(self, reply: Reply) -> ConfigError:
        return ConfigError(
            f"{self._http.host} answered, but not as the connector in Backfill does "
            f"({reply.summary}). Check webhook_url, with its ?connection_id=, and that the "
            "connector is deployed and installed."
        )


def _batch(stream: DeclaredStream, documents: list[DocumentPayload]) -> bytes:
    head = {
        "version": FORMAT_VERSION,
        "action": "ingest",
        "stream": stream.key,
        "documentType": stream.document_type,
    }
    records = b",".join(
        b'{"sourceId":%b,"idempotencyKey":"%b","payload":%b}'
        % (json.dumps(each.source_id).encode(), each.idempotency_key.encode(), bytes(each.body))
        for each in documents
    )
    return b'%b,"records":[%b]}' % (json.dumps(head, separators=(",", ":")).encode()[:-1], records)
