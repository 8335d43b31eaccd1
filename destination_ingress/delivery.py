"""Sending one batch, and narrowing a refusal down to the records that caused it."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from connector_kit.catalog import Stream
from destination_ingress.records import Record, Refused
from destination_ingress.report import Report
from destination_ingress.targets.base import Send

_ALARMING_STREAK = 10


@dataclass
class Outcome:
    stored: list[Record] = field(default_factory=list)
    refused: list[Record] = field(default_factory=list)  # Each with its `fault`.


class Delivery:
    def __init__(
        self, request: Callable[[list[Record]], Send], report: Report, *, stop_at_refusal: bool
    ) -> None:
        self._request = request
        self._report = report
        self._stop_at_refusal = stop_at_refusal
        self._streaks: Counter[Stream] = Counter()
        self._lock = threading.Lock()

    def job(self, batch: list[Record]) -> Callable[[], Outcome]:
        """Build the request now. The job sends it, on any thread."""
        send = self._request(batch)

        def deliver() -> Outcome:
            try:
                send()
            except Refused as refusal:
                return self._narrow_down(batch, refusal)
            self._end_streaks(batch)
            return Outcome(stored=batch)

        return deliver

    def _narrow_down(self, batch: list[Record], refusal: Refused) -> Outcome:
        """A refused request stores nothing, so sending its parts in order writes nothing twice."""
        outcome = Outcome()
        parts = self._split(batch, refusal, outcome)  # A stack, with the earliest records on top.
        while parts:
            if not (part := parts.pop()):
                continue
            try:
                self._request(part)()
            except Refused as again:
                smaller = self._split(part, again, outcome)
                ends_here = self._stop_at_refusal and any(record.fault for record in part)
                parts = smaller if ends_here else parts + smaller
            else:
                outcome.stored += part
                self._end_streaks(part)
        return outcome

    def _split(self, part: list[Record], refusal: Refused, outcome: Outcome) -> list[list[Record]]:
        """Move known culprits to the outcome, and return what is left to send, last part first."""
        if len(part) == 1:
            part[0].fault = part[0].fault or refusal.fault
        culprits = [record for record in part if record.fault]
        if not culprits:
            return [part[len(part) // 2 :], part[: len(part) // 2]]
        if self._stop_at_refusal:
            outcome.refused = culprits[:1]
            return [part[: part.index(culprits[0])]]
        outcome.refused += culprits
        if len(culprits) == len(part):
            self._extend_streaks(culprits)
        return [[record for record in part if not record.fault]]

    def _extend_streaks(self, records: list[Record]) -> None:
        with self._lock:
            self._streaks.update(record.stream for record in records)
            alarming = [s for s, count in self._streaks.items() if count >= _ALARMING_STREAK]
        for stream in alarming:
            self._report.warn_once(
                stream,
                f"EVERY RECORD IS BEING REFUSED, {_ALARMING_STREAK} or more in a row. Finding "
                "them can cost a request or two for each record, and none reaches the table. "
                "Stop the sync and mend the cause, which the rejected records name.",
            )

    def _end_streaks(self, stored: list[Record]) -> None:
        if self._streaks:
            with self._lock:
                for stream in {record.stream for record in stored}:
                    del self._streaks[stream]
