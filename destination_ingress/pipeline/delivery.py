"""Sending one batch, and narrowing a refusal down to the records that caused it."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from connector_kit.catalog import Stream
from destination_ingress.records import Payload, Rejection, position_of
from destination_ingress.report.report import Report
from destination_ingress.targets.base import BatchRefused, Send, halves

_ALARMING_STREAK = 10


@dataclass
class Receipt:
    stored: list[Payload] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)


class Delivery:
    def __init__(
        self, request: Callable[[list[Payload]], Send], report: Report, *, stop_at_refusal: bool
    ) -> None:
        self._request = request
        self._report = report
        self._stop_at_refusal = stop_at_refusal
        self._streaks: Counter[Stream] = Counter()
        self._lock = threading.Lock()

    def job(self, batch: list[Payload]) -> Callable[[], Receipt]:
        """Build the request now. The job sends it, on any thread."""
        send = self._request(batch)

        def deliver() -> Receipt:
            try:
                send()
            except BatchRefused as refusal:
                return self._narrow_down(batch, refusal)
            self._end_streaks(batch)
            return Receipt(stored=batch)

        return deliver

    def _narrow_down(self, batch: list[Payload], refusal: BatchRefused) -> Receipt:
        """The parts hold only what is not stored, so sending them writes nothing twice."""
        receipt = Receipt()
        parts = self._what_remains([], batch, refusal, receipt)
        while parts:
            part, *parts = parts
            try:
                self._request(part)()
            except BatchRefused as again:
                parts = self._what_remains(parts, part, again, receipt)
            else:
                receipt.stored += part
                self._end_streaks(part)
        return receipt

    def _what_remains(
        self,
        later: list[list[Payload]],
        refused: list[Payload],
        refusal: BatchRefused,
        receipt: Receipt,
    ) -> list[list[Payload]]:
        """Move the known culprits to the receipt, and return the parts to send, in order."""
        receipt.stored += refusal.stored
        self._end_streaks(refusal.stored)
        culprits, parts = refusal.culprits, refusal.resend
        if parts is None and len(refused) == 1:
            culprits = culprits or [Rejection(refused[0].record, refusal.cause)]
        if parts is None:
            blamed = {culprit.record for culprit in culprits}
            innocent = [payload for payload in refused if payload.record not in blamed]
            parts = [innocent] if culprits else halves(refused)
        if culprits and self._stop_at_refusal:
            first = min(culprits, key=position_of)
            receipt.rejections = [first]
            parts = [[p for p in part if position_of(p) < position_of(first)] for part in parts]
            later = []
        elif culprits:
            receipt.rejections += culprits
            if len(culprits) == len(refused):
                self._extend_streaks(culprits)
        return [part for part in parts if part] + later

    def _extend_streaks(self, rejections: list[Rejection]) -> None:
        with self._lock:
            self._streaks.update(rejection.record.stream for rejection in rejections)
            alarming = [s for s, count in self._streaks.items() if count >= _ALARMING_STREAK]
        for stream in alarming:
            self._report.warn_once(
                stream,
                f"EVERY RECORD IS BEING REFUSED, {_ALARMING_STREAK} or more in a row. Finding "
                "them can cost a request or two for each record, and none reaches the table. "
                "Stop the sync and mend the cause, which the rejected records name.",
            )

    def _end_streaks(self, stored: list[Payload]) -> None:
        if self._streaks:
            with self._lock:
                for stream in {payload.record.stream for payload in stored}:
                    del self._streaks[stream]
