"""SemiLayer's ingest webhook: it takes the ids of changed rows, and reads the rows itself."""

import json
import uuid
from collections import defaultdict
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, ConnectorError, quoted
from connector_kit.http import HttpError, Reply
from connector_kit.retry import AttemptFailed, Retry, RetryPolicy
from destination_ingress.records import Cause, Encoded, Payload, Record, Refused
from destination_ingress.records.cdc import DELETED_AT, is_delete
from destination_ingress.records.data import exact_reader
from destination_ingress.records.identity import key_texts
from destination_ingress.records.json_text import LONG_BYTES
from destination_ingress.records.schemas import properties_of
from destination_ingress.report.report import Report, SummaryTerms
from destination_ingress.targets.base import (
    Deliver,
    Limits,
    Mode,
    Send,
    Target,
    encode_each,
)
from destination_ingress.targets.bearer import BearerClient
from destination_ingress.targets.semilayer.rate_limit import SlidingWindow
from destination_ingress.targets.semilayer.settings import SemiLayerSettings

_CHANGES_PER_REQUEST = 10_000  # SemiLayer's documented limit.
# In incremental mode only deletes are listed in a request, and any number of other records are
# covered by one "look for changes". So a listed change weighs 100 and any other record 1, and a
# request is full at 10,000 changes, or at a million records that it does not list.
_CHANGE_WEIGHT = 100
_ID_BYTES_PER_REQUEST = 4 * 2**20  # Our own bound; SemiLayer documents none.
_WINDOW_SECONDS = 60.0


class SemiLayerTarget(Target):
    terms = SummaryTerms(stored="queued", deleted="queued for deletion")

    def __init__(self, settings: SemiLayerSettings, report: Report, policy: RetryPolicy) -> None:
        self.limits = Limits(
            weight_per_request=_CHANGES_PER_REQUEST * _CHANGE_WEIGHT,
            bytes_per_request=_ID_BYTES_PER_REQUEST,
            concurrent_requests=4,
            partial_gap_seconds=_WINDOW_SECONDS / settings.requests_per_minute,
        )
        self._sends_upserts = settings.mode == "records"
        self._report = report
        self._policy = policy
        self._http = BearerClient(
            "SemiLayer", settings.base_url, settings.api_key, report.output, policy
        )
        self._windows: defaultdict[str, SlidingWindow] = defaultdict(
            lambda: SlidingWindow(
                settings.requests_per_minute, _WINDOW_SECONDS, policy.clock, policy.sleep
            )
        )

    def check(self) -> None:
        """No route checks a key, so ask about a lens that cannot exist: 404 means it passed."""
        nothing = f"check-{uuid.uuid4().hex}"
        for changes in ([], [{"id": nothing, "action": "delete"}]):
            try:
                self._post(nothing, {"mode": "records", "changes": changes})
            except HttpError as error:
                if error.reply.status == 400 and not changes:
                    continue  # The empty list may have been refused before the key was seen.
                if not _is_unknown_lens(error.reply):
                    raise self._explain(error, nothing) from None
            return

    def plan(self, streams: list[Stream]) -> Mapping[Stream, Mode]:
        lenses: dict[str, Stream] = {}
        for stream in streams:
            if (other := lenses.setdefault(stream.name, stream)) is not stream:
                raise ConfigError(
                    f"Streams {other.label} and {stream.label} would both feed the lens "
                    f"{quoted(stream.name)}. Sync only one of them."
                )
            if not stream.name.strip("."):  # A URL cannot carry it.
                raise ConfigError(f"Stream {stream.label} cannot name a lens. Rename the stream.")
            if self._needs_ids(stream) and len(stream.key) != 1:
                raise ConfigError(
                    f"SemiLayer knows a row by one id, but stream {stream.label} has a primary "
                    f"key of {len(stream.key)} fields. Pick a single field as its key."
                )
            self._report.output.info(f"Stream {stream.label} feeds the lens {quoted(stream.name)}.")
            if stream.replaces_rows:
                self._report.warn_once(
                    stream, "overwrite empties the lens's index while SemiLayer rebuilds it."
                )
        return {stream: self._mode(stream) for stream in streams}

    def encode(self, records: list[Record]) -> Encoded:
        return encode_each(records, self._encode)

    def request(self, batch: list[Payload]) -> Send:
        stream = batch[0].record.stream
        bodies: list[dict[str, Any]] = []
        actions = {bytes(p.body): "delete" if p.deletes else "upsert" for p in batch if p.body}
        if actions:
            changes = [{"id": json.loads(id_), "action": act} for id_, act in actions.items()]
            bodies.append({"mode": "records", "changes": changes})
        if not all(payload.body for payload in batch):
            bodies.append({"mode": "incremental"})

        def send() -> None:
            for body in bodies:
                self._notify(stream, body)

        return send

    def _mode(self, stream: Stream) -> Mode:
        if not stream.replaces_rows:
            return Mode()
        return _Rebuild(stream, self._report, lambda: self._queue_rebuild(stream))

    def _queue_rebuild(self, stream: Stream) -> None:
        """SemiLayer drops a `full` while another runs, which may have read the table too early."""

        def attempt() -> None:
            if self._notify(stream, {"mode": "full"}).fields.get("status") == "deduplicated":
                raise AttemptFailed(
                    f"SemiLayer is still rebuilding the lens {quoted(stream.name)}, and queued no "
                    "new rebuild",
                    Retry.NOT_READY,
                    advice="Run the sync again once that rebuild has ended.",
                )

        def announce(failure: AttemptFailed, wait: float) -> None:
            self._report.retried([stream])
            self._report.output.info(f"{failure.reason}. Trying again in {wait:.1f} s.")

        self._policy.run(attempt, announce)

    def _needs_ids(self, stream: Stream) -> bool:
        has_deletes = DELETED_AT in properties_of([stream.schema])
        return not stream.replaces_rows and (self._sends_upserts or has_deletes)

    def _encode(self, record: Record) -> Payload:
        """The body is the row's id, or empty if the request need not list the row."""
        stream = record.stream
        # SemiLayer refuses no single row, and 10,000 whole ones may not fit in memory.
        without_data = Record(stream, record.position, b"")
        deletes = not stream.replaces_rows and is_delete(data := _read_what_matters(record))
        if stream.replaces_rows or not (deletes or self._sends_upserts):
            return Payload(without_data, b"", stream)
        if len(stream.key) != 1:
            raise Refused(Cause("missing_key", "it is a delete, but the stream has no single key"))
        (id_,) = key_texts(data, stream.key)
        return Payload(without_data, json.dumps(id_).encode(), stream, _CHANGE_WEIGHT, deletes)

    def _notify(self, stream: Stream, body: dict[str, Any]) -> Reply:
        try:
            return self._post(stream.name, body, stream)
        except HttpError as error:
            raise self._explain(error, stream.name) from None

    def _post(self, lens: str, body: dict[str, Any], stream: Stream | None = None) -> Reply:
        """With no `stream`, the request is a check, and holds nothing of a record."""
        window = self._windows[lens]

        def on_retry(_failure: object) -> None:
            window.request_ended()
            self._report.retried([stream] if stream else [])

        try:
            reply = self._http.request(
                "POST",
                f"/v1/ingest/{quote(lens, safe='', errors='replace')}",
                body=json.dumps(body, separators=(",", ":")).encode(),
                quotes_records=stream is not None and "changes" in body,
                before_attempt=window.wait_for_turn,
                on_retry=on_retry,
            )
        finally:
            window.request_ended()
        if reply.status != 202:
            raise self._http.wrong_url(reply)
        return reply

    def _explain(self, error: HttpError, lens: str) -> ConnectorError:
        reply = error.reply
        if reply.status in (401, 403):
            return ConfigError(
                f"SemiLayer did not accept the api_key ({reply.summary}). Use an ingest key "
                "(ik_...) of the right environment, from API Keys in the Console."
            )
        if _is_unknown_lens(reply):
            return ConfigError(
                f"SemiLayer has no lens {quoted(lens)} in the key's environment. Create the lens, "
                "or give the stream the lens's name."
            )
        if reply.status in (404, 405):
            return self._http.wrong_url(reply)
        return ConnectorError(
            f"SemiLayer refused a request for the lens {quoted(lens)} ({reply.summary}). Check the "
            "lens in the Console, and that the stream's key is the key of the lens's table. "
            f"{error.words}".rstrip()
        )


class _Rebuild(Mode):
    """An overwrite is one request at the end, after which SemiLayer reads the whole table."""

    is_deferred = True

    def __init__(self, stream: Stream, report: Report, rebuild: Send) -> None:
        self._stream = stream
        self._report = report
        self._rebuild = rebuild
        self._count = 0

    def accept(self, payloads: list[Payload]) -> Encoded:
        self._count += len(payloads)
        return Encoded([], [])

    def finish(self, deliver: Deliver, *, is_whole: bool) -> None:
        self._judge(is_whole=is_whole)
        self._rebuild()
        self._report.count(self._stream, stored=self._count)
        self._report.output.info(f"Queued a full rebuild of the lens {quoted(self._stream.name)}.")

    def preview(self, *, is_whole: bool) -> None:
        self._judge(is_whole=is_whole)
        self._report.count(self._stream, stored=self._count)

    def _judge(self, *, is_whole: bool) -> None:
        if not (self._count or is_whole):
            raise ConfigError(
                f"Stream {self._stream.label} brought no record, and nothing proves that the input "
                "is whole, so its lens is not emptied for a rebuild. Check that the source ran. If "
                "the table really is empty, send the stream's COMPLETE status."
            )


def _read_what_matters(record: Record) -> dict[str, Any]:
    if len(record.data) <= LONG_BYTES:
        return exact_reader.read(record)
    return exact_reader.read_only(record, {DELETED_AT, *(path[0] for path in record.stream.key)})


def _is_unknown_lens(reply: Reply) -> bool:
    return reply.status == 404 and any("lens" in str(v).lower() for v in reply.fields.values())
