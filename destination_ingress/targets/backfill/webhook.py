"""Batches for Backfill's ingest pipeline, which updates a document when its record changes."""

from collections.abc import Hashable, Mapping
from functools import partial

from pydantic import SecretStr

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.retry import AttemptFailed, Retry, RetryPolicy
from destination_ingress.records import Cause, Payload, Rejection
from destination_ingress.report.report import Report
from destination_ingress.targets.backfill.channel import Channel, DocumentPayload
from destination_ingress.targets.backfill.replies import DeclaredStream
from destination_ingress.targets.backfill.route_client import WRITE_IT_AGAIN, RouteClient
from destination_ingress.targets.backfill.settings import BackfillSettings, StreamRoute
from destination_ingress.targets.backfill.streams import Endpoint, document_type_of
from destination_ingress.targets.base import BatchRefused, Limits, Send

# Backfill's own limit is not documented. A request that meets it is halved.
_BYTES_PER_REQUEST = 2**20
_PARTLY_STORED = Cause("partly_stored", "some records are invalid, or of another stream")


class Webhook(Channel):
    updates = True
    api_name = "ingest pipeline"

    def __init__(
        self,
        settings: BackfillSettings,
        url: str,
        secret: SecretStr,
        report: Report,
        policy: RetryPolicy,
    ) -> None:
        self.limits = Limits(
            weight_per_request=settings.records_per_request,
            bytes_per_request=_BYTES_PER_REQUEST,
            concurrent_requests=settings.max_concurrent_requests,
            # Otherwise a slow source would cost a request a second in each lane.
            partial_gap_seconds=float(min(settings.max_concurrent_requests, 4)),
        )
        self._report = report
        self._policy = policy
        self._client = RouteClient(url, secret, report.output, policy)
        self._declared: dict[Stream, DeclaredStream] = {}
        if settings.api_token:
            report.output.warn(
                "The api_token is not used, since there is a webhook_url. The two ways have "
                "different idempotency keys, so a record that the token imported may become a "
                "second document if it is sent again. Remove api_token once that is settled."
            )

    def check(self) -> None:
        self._client.declared_streams()

    def endpoint(self, stream: Stream, entry: StreamRoute) -> Endpoint:
        kind = document_type_of(stream, entry)
        return Endpoint(kind, kind, f"Backfill's ingest pipeline, as {kind}")

    def connect(self, endpoints: Mapping[Stream, Endpoint]) -> None:
        declared = self._client.declared_streams()
        self._declared = {s: _find(s, endpoint, declared) for s, endpoint in endpoints.items()}

    def lane(self, stream: Stream, share: int) -> Hashable:
        # With one request at a time, users rely on customers arriving before their invoices.
        return (stream, share) if self.limits.concurrent_requests > 1 else share

    def request(self, batch: list[DocumentPayload]) -> Send:
        return lambda: self._send(batch)

    def _send(self, batch: list[DocumentPayload]) -> None:
        """Send the first record's stream, and hand back the records of any other.

        They go back as one part, in the order of the input. A failing sync drops every part after
        the one with the invalid record, so a part for each stream could lose earlier records.
        """
        stream = batch[0].record.stream
        sent = [each for each in batch if each.record.stream is stream]
        others: list[Payload] = [each for each in batch if each.record.stream is not stream]
        refused = self._ingest(sent)
        if refused or others:
            culprits = [Rejection(each.record, refused[each]) for each in sent if each in refused]
            stored = [each for each in sent if each not in refused]
            raise BatchRefused(_PARTLY_STORED, culprits, resend=[others], stored=stored)

    def _ingest(self, batch: list[DocumentPayload]) -> dict[DocumentPayload, Cause]:
        """Send until each record is imported or refused for good, and return the refused."""
        stream = batch[0].record.stream
        refused: dict[DocumentPayload, Cause] = {}

        def announce(failure: AttemptFailed, wait: float) -> None:
            self._report.retried([stream])
            self._report.output.info(f"{failure.reason}. Trying again in {wait:.1f} s.")

        # The time for retries starts anew whenever some records get through.
        while batch:
            causes = self._policy.run(partial(self._settle_some, batch), announce)
            refused |= {each: cause for each, cause in causes.items() if not cause.retryable}
            # The route holds back the later versions of a retryable record, so these are in order.
            if batch := [each for each, cause in causes.items() if cause.retryable]:
                self._report.retried([stream])
        return refused

    def _settle_some(self, batch: list[DocumentPayload]) -> dict[DocumentPayload, Cause]:
        first = batch[0].record
        causes = self._client.ingest(
            self._declared[first.stream], batch, partial(self._note_retry, first.stream)
        )
        if sum(cause.retryable for cause in causes.values()) == len(batch):
            others = f" and {len(batch) - 1} more" * (len(batch) > 1)
            raise AttemptFailed(
                f"Backfill cannot yet take the record of stream {first.stream.label} on line "
                f"{first.position}{others} (reason {causes[batch[0]].reason})",
                Retry.SAFE,
                advice="Run the sync again later. The connector's log in Backfill may say more.",
            )
        return causes

    def _note_retry(self, stream: Stream, failure: AttemptFailed) -> None:
        self._report.retried([stream])
        if failure.may_still_run:
            self._report.warn_once(
                stream,
                "a request got no answer from Backfill itself (a timeout, a lost connection or a "
                "gateway's error) and was sent again. If the first one still lands later, it can "
                "put back older versions of documents.",
            )


def _find(stream: Stream, endpoint: Endpoint, declared: list[DeclaredStream]) -> DeclaredStream:
    """Airbyte can change a namespace on the way, so a name that is unique is enough."""
    named = [each for each in declared if each.name == stream.name]
    matches = [each for each in named if each.namespace == stream.namespace] or named
    if len(matches) != 1:
        raise ConfigError(
            f"The connector in Backfill has no stream {stream.label}. {WRITE_IT_AGAIN}"
        )
    if matches[0].document_type != endpoint.document_type:
        raise ConfigError(
            f"The connector in Backfill has another document type than {endpoint.document_type} "
            f"for stream {stream.label}. {WRITE_IT_AGAIN}"
        )
    return matches[0]
