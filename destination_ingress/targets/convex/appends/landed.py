"""How many copies of each record earlier runs left in a table, that the source may send again.

A record that holds its cursor is the same record whenever it comes. One that does not may be a new
and equal one, so for it only the copies count that landed after the state which the source got.
"""

from collections import Counter
from collections.abc import Callable, Sequence

from connector_kit.scratch import Scratch
from destination_ingress.targets.convex.appends.fingerprints import (
    FINGERPRINT_BYTES,
    fingerprints_in,
)
from destination_ingress.targets.convex.appends.receipt import EarlierRun

_SCHEMA = """
CREATE TABLE copies (id INTEGER PRIMARY KEY, stored INTEGER, ahead INTEGER, skipped INTEGER);
"""
_ADD = """
INSERT INTO copies VALUES (?, {0}, max({1}, 0), {2}) ON CONFLICT DO UPDATE
SET stored = stored + {0}, ahead = max(ahead + {1}, 0), skipped = skipped + {2}
"""


class Landed:
    def __init__(self, runs: Sequence[EarlierRun], goes_on_from: int | None) -> None:
        """`goes_on_from` is a stretch of the last run, or None for the stream's start."""
        self.settled = 0  # So many of the first runs have no record that is still to come again.
        self._scratch = Scratch("the receipts of earlier runs", _SCHEMA, cache_kilobytes=40_000)
        starts = [*(run.went_on_from for run in runs[1:]), goes_on_from]
        for index, run in enumerate(runs):
            self._add(run, 0 if None in starts[index:] else starts[index] or 0)
            if not self.ahead:
                self.settled = index + 1

    @property
    def ahead(self) -> int:
        return int(self._scratch.run("SELECT total(ahead) FROM copies")[0][0])

    def take(self, fingerprints: bytes, has_cursor: Callable[[int], bool]) -> list[int]:
        """The indexes of the records that have landed. Each uses up one copy."""
        ids = fingerprints_in(fingerprints)
        query = "SELECT copies.id, stored, ahead FROM json_each(?) JOIN copies ON copies.id = value"
        found = {row[0]: row[1:] for row in self._scratch.run(query, str(ids.tolist()))}
        used: Counter[int] = Counter()
        taken = []
        for index, each in enumerate(ids if found else ()):
            stored, ahead = found.get(each, (0, 0))
            if used[each] < ahead or (used[each] < stored and has_cursor(index)):
                used[each] += 1
                taken.append(index)
        self._scratch.run_many(
            "UPDATE copies SET stored = stored - ?2, ahead = max(ahead - ?2, 0) WHERE id = ?1",
            sorted(used.items()),
        )
        return taken

    def _add(self, run: EarlierRun, start: int) -> None:
        for stretch in run.stretches:
            is_ahead = stretch.number >= start and not run.is_finished
            self._count(stretch.skipped, stored=0, ahead=0 if is_ahead else -1, skipped=1)
        if run.records > run.landed:
            # What it skipped was there, even if the receipts that said so are gone.
            update = "UPDATE copies SET stored = max(stored, skipped), skipped = 0 WHERE skipped"
            self._scratch.run(update)
        for stretch in run.stretches:
            is_ahead = stretch.number >= start and not run.is_finished
            self._count(stretch.landed, stored=1, ahead=int(is_ahead), skipped=0)

    def _count(self, fingerprints: bytes, *, stored: int, ahead: int, skipped: int) -> None:
        ids = zip(sorted(fingerprints_in(fingerprints)))
        self._scratch.run_many(_ADD.format(stored, ahead, skipped), ids)


def stretch_after(run: EarlierRun, position: str) -> int:
    """Where a source begins that got this state. One that the run never saved is from before it."""
    return min((s.number + 1 for s in run.stretches if s.position == position), default=0)


def last_stretch(run: EarlierRun) -> int:
    """The one after the last state that the run could echo."""
    sizes: Counter[int] = Counter()
    for stretch in run.stretches:
        sizes[stretch.number] += len(stretch.landed + stretch.skipped) // FINGERPRINT_BYTES
    states = {s.number: s for s in run.stretches if s.position}
    last = before = 0
    while last in states and (before := before + sizes[last]) == states[last].records_before:
        last += 1
    return last


def retried_stretch(run: EarlierRun, first: bytes, position: str | None) -> int:
    """Where the platform's retry begins, which it does not tell: it saves a state seconds late.

    `first` are the retry's records up to its first state. Equal records alone prove no replay, as
    they may be new ones. That state must be one which the run got too.
    """
    last = last_stretch(run)
    if not (after := stretch_after(run, position) if position else 0):
        return last
    wanted = Counter(fingerprints_in(first))
    for stretch in sorted(run.stretches, key=lambda each: -each.number) if wanted else ():
        if stretch.number < after:
            for each in fingerprints_in(stretch.landed + stretch.skipped):
                if left := wanted.pop(each, 1) - 1:
                    wanted[each] = left
            if not wanted:
                return min(stretch.number, last)
    return min(after, last)
