"""Backfill behind the target interface: each record is a document, under a key of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, quoted
from connector_kit.retry import RetryPolicy
from destination_ingress.records import Cause, Encoded, Payload, Record, Refused
from destination_ingress.records.cdc import is_delete
from destination_ingress.records.data import exact_reader, read_key_fields
from destination_ingress.report.rejects import RejectedRecords
from destination_ingress.report.report import Report, SummaryTerms
from destination_ingress.targets.backfill.bodies import BodyWriter
from destination_ingress.targets.backfill.channel import Channel, DocumentPayload
from destination_ingress.targets.backfill.keys import idempotency_key, source_id
from destination_ingress.targets.backfill.rest import CreateRoutes
from destination_ingress.targets.backfill.settings import BackfillSettings
from destination_ingress.targets.backfill.streams import (
    Endpoint,
    Key,
    entry_for,
    key_of,
    renames_of,
)
from destination_ingress.targets.backfill.webhook import Webhook
from destination_ingress.targets.base import Deliver, Mode, Send, Target, encode_each


@dataclass(frozen=True)
class _Plan:
    endpoint: Endpoint
    key: Key
    bodies: BodyWriter


class _NoRemoval(Mode):
    """Airbyte's Clear is an overwrite with no records, and one that fails blocks a connection."""

    def __init__(self, stream: Stream, report: Report) -> None:
        self._stream = stream
        self._report = report

    def finish(self, deliver: Deliver, *, is_whole: bool) -> None:
        self.preview(is_whole=is_whole)

    def preview(self, *, is_whole: bool) -> None:
        self._report.warn_once(
            self._stream, "nothing was cleared, since documents in Backfill cannot be removed."
        )


class _Labels(RejectedRecords):
    def __init__(self, settings: BackfillSettings, plans: Mapping[Stream, _Plan]) -> None:
        self._settings = settings
        self._plans = plans

    def key_of(self, stream: Stream) -> KeyPaths:
        return self._plans[stream].key.paths if stream in self._plans else stream.key

    def labels(self, record: Record) -> dict[str, str | None]:
        if not (plan := self._plans.get(record.stream)):
            return {}
        endpoint = plan.endpoint
        labels = {
            "document_type": endpoint.document_type,
            "source_id": None,
            "idempotency_key": None,
        }
        try:
            parts = plan.key.texts(read_key_fields(record, plan.key.paths))
        except Refused:
            return labels
        if self._settings.idempotency_key == "identity":
            system = self._settings.source_system
            labels["idempotency_key"] = idempotency_key(system, endpoint.resource, parts)
        return {**labels, "source_id": source_id(parts)}


class BackfillTarget(Target):
    terms = SummaryTerms(received="submitted", stored="imported", rejected="failed")

    def __init__(self, settings: BackfillSettings, report: Report, policy: RetryPolicy) -> None:
        self._settings = settings
        self._report = report
        self._channel = _open_channel(settings, report, policy)
        self.limits = self._channel.limits
        self._plans: dict[Stream, _Plan] = {}
        self.rejected_records = _Labels(settings, self._plans)
        # The streams that could overwrite each other's documents, and which used each key first.
        self._rivals: set[Stream] = set()
        self._owners: dict[str, Stream] = {}

    def check(self) -> None:
        self._channel.check()

    def plan(self, streams: list[Stream]) -> Mapping[Stream, Mode]:
        self._plans |= {s: self._plan(s) for s in streams if not s.replaces_rows}
        endpoints = {stream: plan.endpoint for stream, plan in self._plans.items()}
        first_users: dict[str, Stream] = {}
        namesakes: dict[tuple[str, str], Stream] = {}
        for stream, endpoint in endpoints.items():
            twin = namesakes.setdefault((endpoint.resource, stream.name), stream)
            if twin is not stream:
                raise _share_their_ids(twin, stream)
            self._report.output.info(f"Stream {stream.label} goes to {endpoint.label}.")
            if (other := first_users.setdefault(endpoint.resource, stream)) is not stream:
                shared = "a document type" if self._channel.updates else "a route"
                self._report.warn_once(
                    stream, f"it shares {shared} with {other.label}, so equal ids are one document."
                )
                if self._channel.updates:
                    self._rivals |= {stream, other}
        synced = {stream.name.strip() for stream in streams}
        for name in {entry.stream for entry in self._settings.streams} - synced:
            self._report.output.warn(f"target.streams names {quoted(name)}, which is not synced.")
        self._channel.connect(endpoints)
        return {s: _NoRemoval(s, self._report) if s.replaces_rows else Mode() for s in streams}

    def encode(self, records: list[Record]) -> Encoded:
        return encode_each(records, self._encode)

    def request(self, batch: list[Payload]) -> Send:
        return self._channel.request(cast(list[DocumentPayload], batch))

    def _plan(self, stream: Stream) -> _Plan:
        entry = entry_for(stream, self._settings.streams)
        endpoint = self._channel.endpoint(stream, entry)
        key = key_of(stream, entry, self._report)
        renames = renames_of(stream, entry, updates=self._channel.updates)
        return _Plan(endpoint, key, BodyWriter(stream, key.paths, renames, self._report))

    def _encode(self, record: Record) -> Payload:
        stream = record.stream
        if stream.replaces_rows:
            raise _cannot_replace(stream)
        settings, plan = self._settings, self._plans[stream]
        data = exact_reader.read(record)
        parts = plan.key.texts(data)
        if is_delete(data):
            raise Refused(
                Cause(
                    "delete_unsupported",
                    f"it is a delete, which Backfill's {self._channel.api_name} cannot apply; void "
                    "or delete the document in Backfill",
                )
            )
        own_id = source_id(parts)
        provenance = {"source_system": settings.source_system, "source_id": own_id}
        body = plan.bodies.write(data, provenance if settings.add_provenance else {})
        content = body if settings.idempotency_key == "content" else None
        key = idempotency_key(settings.source_system, plan.endpoint.resource, parts, content)
        if stream in self._rivals and (owner := self._owners.setdefault(key, stream)) is not stream:
            raise Refused(
                Cause(
                    "conflict",
                    f"it would replace the document of stream {owner.label} that has the same id; "
                    "sync the two streams apart, each with its own source_system",
                )
            )
        # Two versions of one record must not race each other.
        share = hash((plan.endpoint.resource, *parts)) % self.limits.concurrent_requests
        lane = self._channel.lane(stream, share)
        return DocumentPayload(record, body, lane, source_id=own_id, idempotency_key=key)


def _open_channel(settings: BackfillSettings, report: Report, policy: RetryPolicy) -> Channel:
    if settings.webhook_url and settings.webhook_secret:
        return Webhook(settings, settings.webhook_url, settings.webhook_secret, report, policy)
    assert settings.api_token  # The settings ask for one or the other.
    return CreateRoutes(settings, settings.api_token, report, policy)


def _share_their_ids(first: Stream, second: Stream) -> ConfigError:
    """A namespace in the idempotency key would book every document that is there once more."""
    return ConfigError(
        f"Streams {first.label} and {second.label} differ only in namespace, so records with equal "
        "ids would become one document in Backfill. Sync them apart, each with its own "
        "source_system. Keep the present one for a stream that is already booked."
    )


def _cannot_replace(stream: Stream) -> ConfigError:
    mode, advice = "set to overwrite", "Switch the stream to Append + Deduped, or to Append."
    if stream.mode != "overwrite":
        mode, advice = "being refreshed", "Send it again without removing its records."
    return ConfigError(
        f"Stream {stream.label} is {mode}, but documents in Backfill cannot be removed. {advice}"
    )
