"""Each table's channel: streaming import, unless the table needs the app's function."""

import threading
from collections import Counter
from collections.abc import Iterable
from typing import Protocol

from connector_kit.catalog import Stream
from destination_ingress.records import Cause, Note, Payload, Rejection, grouped, payloads_by_stream
from destination_ingress.report.report import Report
from destination_ingress.targets.base import BatchRefused, Send, halves
from destination_ingress.targets.convex.channels.function import FunctionChannel, Receipts
from destination_ingress.targets.convex.channels.streaming import StreamingChannel
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.encode.keys import key_document
from destination_ingress.targets.convex.plan.table import TablePlan

_SWITCHED = Cause("other_channel", "its table is now written through the function", retryable=True)


class Needs(Protocol):
    """A table can turn to the function in mid-run, and never turns back."""

    plan: TablePlan
    uses_function: bool

    @property
    def mirrored_fields(self) -> set[str]: ...


class Channels:
    def __init__(self, streaming: StreamingChannel, deployment: Deployment, report: Report) -> None:
        self.needs: dict[Stream, Needs] = {}
        self._streaming = streaming
        self._deployment = deployment
        self._report = report
        self._receipts = Receipts(deployment)
        self._functions: dict[Stream, FunctionChannel] = {}
        self._importing: Counter[Stream] = Counter()
        self._changed = threading.Condition()

    def request(self, batch: list[Payload]) -> Send:
        if isinstance(batch[0], Note):
            return self._streaming.receipts_for(batch)
        streams = list(payloads_by_stream(batch))
        if not self._any_uses_function(streams):
            return self._import(batch, streams)
        if len(streams) == 1:
            return self._call(batch, streams[0])
        by_function = [self.needs[p.record.stream].uses_function and p.record.stream for p in batch]
        return _in_turn(batch, [(p, self.request(p)) for p in grouped(by_function, batch).values()])

    def delete(self, plan: TablePlan, keys: list[bytes]) -> None:
        """Remove the rows of these keys. That takes no patch, and an import is not metered."""
        documents = [key_document(key, plan.key) for key in keys]
        if plan.needs_tagged_values:
            self._function(plan.stream).delete(documents)
        else:
            self._streaming.delete(plan, documents)

    def rejections(self, batch: list[Payload]) -> list[Rejection]:
        """Those that the app's schema is known to refuse."""
        rejections = []
        for stream, group in payloads_by_stream([p for p in batch if not p.deletes]).items():
            needs = self.needs[stream]
            is_patch = bool(needs.plan.key) and needs.uses_function
            schema = self._deployment.schema
            rejections += schema.rejections(needs.plan.table, group, is_patch=is_patch)
        return rejections

    def close(self) -> None:
        self._receipts.remove()

    def _import(self, batch: list[Payload], streams: list[Stream]) -> Send:
        send = self._streaming.request(batch)

        def unless_a_table_has_switched() -> None:
            with self._changed:
                if self._any_uses_function(streams):
                    raise BatchRefused(_SWITCHED, resend=[batch])
                self._importing.update(streams)
            try:
                send()
            finally:
                with self._changed:
                    self._importing.subtract(streams)
                    self._changed.notify_all()

        return unless_a_table_has_switched

    def _call(self, batch: list[Payload], stream: Stream) -> Send:
        send = self._function(stream).request(batch)

        def once_the_imports_have_landed() -> None:
            with self._changed:
                self._changed.wait_for(lambda: not self._importing[stream])
            if fence := self._deployment.api.fence:
                fence.check()
            # A call cannot carry our receipts, so they follow it.
            try:
                send()
            except BatchRefused as refusal:
                self._streaming.receipts_for(refusal.stored)()
                raise
            self._streaming.receipts_for(batch)()

        return once_the_imports_have_landed

    def _any_uses_function(self, streams: Iterable[Stream]) -> bool:
        return any(self.needs[stream].uses_function for stream in streams)

    def _function(self, stream: Stream) -> FunctionChannel:
        with self._changed:
            if stream not in self._functions:
                needs = self.needs[stream]
                self._functions[stream] = FunctionChannel(
                    needs.plan,
                    lambda: needs.mirrored_fields,
                    self._deployment,
                    self._receipts,
                    self._report,
                )
            return self._functions[stream]


def _in_turn(batch: list[Payload], parts: list[tuple[list[Payload], Send]]) -> Send:
    """After a refusal, what is left goes again in the order of the input."""

    def send() -> None:
        stored: list[Payload] = []
        for part, send_part in parts:
            try:
                send_part()
            except BatchRefused as refusal:
                stored += refusal.stored
                settled = {p.record for p in stored} | {each.record for each in refusal.culprits}
                rest = [payload for payload in batch if payload.record not in settled]
                raise BatchRefused(refusal.cause, refusal.culprits, halves(rest), stored) from None
            stored += part

    return send
