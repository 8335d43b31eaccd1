"""Sending one batch, and narrowing a refusal down to the records that caused it."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from connector_kit.catalog import Stream
from destination_ingress.records import Record, Refused
from destination_ingress.report import Report

_ALARMING_STREAK = 10


@dataclass
class Outcome:
    stored: list[Record] = field(default_factory=list)
    refused: list[Record] = field(default_factory=list)  # Each with its `fault`.


class Delivery:
    def __init__(
        self, send: Callable[[list[Record]], None], report: Report, *, stop_at_refusal: bool
    ) -> None:
        self._send = send
        self._report = report
        self._stop_at_refusal = stop_at_refusal
        self._streaks: Counter[Stream] = Counter()
        self._lock = threading.Lock()

    def deliver(self, batch: list[Record]) -> Outcome:
        """A refused request stores nothing, so sending its parts in order writes nothing twice."""
        outcome = Outcome()
        parts = [batch]  # A stack, with the earliest records on top.
        while parts:
            if not (part := parts.pop()):
                continue
            try:
                self._send(part)
            except Refused as refusal:
                if len(part) == 1:
                    part[0].fault = part[0].fault or refusal.fault
                culprits = [record for record in part if record.fault]
                if not culprits:
                    parts += [part[len(part) // 2 :], part[: len(part) // 2]]
                elif self._stop_at_refusal:
                    outcome.refused = culprits[:1]
                    parts = [part[: part.index(culprits[0])]]
                else:
                    outcome.refused += culprits
                    parts.append([record for record in part if not record.fault])
                    self._count_refusals(culprits, nothing_else=len(culprits) == len(part))
            else:
                outcome.stored += part
                self._end_streaks(part)
        return outcome

    def _count_refusals(self, records: list[Record], *, nothing_else: bool) -> None:
        if not nothing_else:
            return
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
