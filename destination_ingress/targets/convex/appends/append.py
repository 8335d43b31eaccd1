"""One stream's append: which records to leave out, and what its receipts say."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property
from hashlib import sha256
from typing import NamedTuple

import msgspec

from connector_kit.errors import ConfigError, quoted
from destination_ingress.records import Note, Payload, Record, State, grouped, position_of
from destination_ingress.report.report import Report
from destination_ingress.state.resuming import resumes
from destination_ingress.state.states import parse_state
from destination_ingress.targets.base import Job
from destination_ingress.targets.convex.appends.cursors import Cursors, Highest
from destination_ingress.targets.convex.appends.fingerprints import Fingerprints, fingerprints_in
from destination_ingress.targets.convex.appends.landed import (
    Landed,
    last_stretch,
    retried_stretch,
    stretch_after,
)
from destination_ingress.targets.convex.appends.receipt import (
    EarlierReceipts,
    EarlierRun,
    Stretch,
)
from destination_ingress.targets.convex.own_tables.base import Row
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.settings import ConvexSettings

_SKIPPED_IN_A_NOTE = 4000
_MOST_HELD_BYTES = 24 * 2**20
_BYTES_BESIDE_A_BODY = 250
_WORTH_READING_AGAIN = 20_000  # Records of an earlier run, in every run that brings none.


class _StretchNote(Note, frozen=True, gc=False, kw_only=True):
    stretch: Stretch
    highest: Highest | None = None


class Append:
    """`receipt` and `note_landed` run on any thread, the rest on the pipeline's."""

    def __init__(self, plan: TablePlan, job: Job, options: ConvexSettings, report: Report) -> None:
        stream = plan.stream
        self.plan = plan
        names, fingerprint = job.inputs.get(stream) or ([str(job.name)], None)
        each = [digest(name, stream.id, stream.generation_id, plan.table) for name in names]
        # A folder gains and loses files, so a load is known again by its first or its last.
        self.job, self._names = " ".join(dict.fromkeys([each[0], each[-1]])), set(each)
        fingerprints = Fingerprints(plan, options)
        self._fingerprints = fingerprints.of
        self.input = fingerprint and digest(fingerprint, plan.table, fingerprints.basis)
        self.waits_for_the_end = False
        self._is_load = stream.origin != "source"
        self._platform_job = job.platform_job
        self._is_incremental = resumes(stream) and job.keeps_state
        has_boundary = self._is_incremental and stream.cursor and stream.repeats_its_boundary
        if has_boundary and fingerprints.are_of_rows:
            has_boundary = bool(plan.root.stored_path(stream.cursor))
        self._cursors = Cursors(stream.cursor) if has_boundary else None
        self._choice = options.unsure_append
        self._report = report
        self.earlier: list[EarlierRun] = []
        self.follows_another_sync = False  # One with another state, or none, left rows here.
        self._void: set[str] = set()
        self._landed: Landed | None = None
        self._goes_on_from: int | None = None
        self._is_start_known = not (self._platform_job and self._is_incremental)
        self._held: list[Payload] = []  # Until a state shows where the platform's retry began.
        self._held_bytes = 0
        self._began_at: str | None = None
        self._position: str | None = None
        self._state_lines: list[int] = []
        self._sums: list[int] = []  # Of fingerprints, which add up the same in any order.
        self._records = self._skipped = 0
        self._highest: dict[str, Highest] = {}  # By receipt.

    def is_of(self, job: str) -> bool:
        return not self._names.isdisjoint(job.split())

    def adopt(self, runs: list[EarlierRun]) -> set[str]:
        """Takes this job's runs from those of the table. Returns those to void at once."""
        same = [run for run in runs if self.input and run.input == self.input]
        self.earlier = same or [run for run in runs if self.is_of(run.job)]
        others = (run for run in runs if run.job != self.job and run.landed)
        self.follows_another_sync = any(run.name.startswith("sync") for run in others)
        if self._platform_job and not self._is_incremental:
            self._void = {r.name for r in self.earlier if r.platform_job != self._platform_job}
            self.earlier = [run for run in self.earlier if run.name not in self._void]
        elif self._platform_job:
            for run in self.earlier:
                run.is_finished = run.platform_job != self._platform_job
        if self._is_load and self.earlier and not same:
            if self._choice == "append_all":
                return self._forget(self.earlier)
            if self._choice != "skip_landed":
                if self.input:
                    raise self._other_input()
                self.waits_for_the_end = True  # Only then is it known to be the same input.
        return set()

    def start(self, position: str | None) -> set[str]:
        """`position` is a digest of the state that the source got. Returns the runs to void."""
        self._position = self._began_at = position
        void: set[str] = set()
        if not self._is_start_known:
            return void
        if position is None:
            void = self._forget([run for run in self.earlier if run.is_finished])
        else:
            # A run that landed nothing and saved no state has nothing to add.
            while self.earlier and not self.earlier[-1].is_finished:
                if self.earlier[-1].landed or stretch_after(self.earlier[-1], position):
                    break
                void.add(self.earlier.pop().name)
            self._goes_on_from = stretch_after(self.earlier[-1], position) if self.earlier else 0
        self._load()
        return void

    def to_send(
        self, payloads: list[Payload], states: list[State], *, is_last: bool
    ) -> tuple[list[Payload], list[Note]]:
        """Of one block: the payloads that have not landed, and what to note before its states."""
        if not self._is_start_known and (payloads or states or self._held):
            self._held += payloads
            if not (states or is_last) and self._can_wait_for_a_state(payloads):
                return [], []
            payloads, self._held = self._held, []
            self._find_the_start(payloads, states)
        notes = list(self._note_states(payloads, states)) if self._is_incremental else []
        self._records += len(payloads)
        if not (self._landed and payloads):
            return payloads, notes
        taken = self._landed.take(
            self._fingerprints(payloads), lambda at: bool(self._highest_of([payloads[at]]))
        )
        if not taken:
            return payloads, notes
        skipped, is_taken = [payloads[index] for index in taken], set(taken)
        self._skipped += len(skipped)
        self._report.count(self.plan.stream, unchanged=len(skipped))
        self._add_up(self._fingerprints(skipped))
        notes += self._note_skipped(skipped) if self._is_incremental else []
        return [p for index, p in enumerate(payloads) if index not in is_taken], notes

    @property
    def has_gone_on(self) -> bool:
        """From a saved position."""
        return self._began_at is not None

    @property
    def passed_position(self) -> str | None:
        """Where it began, if a read from there would now bring rows that the table has."""
        has_moved = self._records > self._skipped and self._position != self._began_at
        return digest(self.job, self._began_at) if self.has_gone_on and has_moved else None

    def refuse_an_old_state(self, passed: list[str]) -> None:
        """The receipts of a run that succeeded are gone, so nothing tells its records."""
        if digest(self.job, self._began_at) in passed and self._choice != "append_all":
            stream = self.plan.stream
            raise ConfigError(
                f"The state of stream {stream.label} is an old one: an earlier run went on from it "
                f'and succeeded. Table "{self.plan.table}" has no key and would get those rows '
                "twice, so nothing was written. Go on with the state that the last run saved. To "
                f"start afresh, give --refresh {quoted(stream.name)}, which replaces the rows. To "
                "add to the table anyway, give --set unsure_append=append_all."
            )

    def refuse_other_input(self) -> None:
        """Once all of it has been read."""
        if self.waits_for_the_end and self._landed and self._landed.ahead:
            raise self._other_input()

    def receipt(self, payloads: list[Payload]) -> "Receipt":
        """For a request of records, or one of notes."""
        if isinstance(payloads[0], Note):
            notes = [note for note in payloads if isinstance(note, _StretchNote)]
            stretches = [note.stretch for note in notes]
            highest = max(filter(None, [note.highest for note in notes]), default=None)
        else:
            groups = self._by_stretch(payloads).items()
            stretches = [Stretch(number, self._fingerprints(group)) for number, group in groups]
            highest = None if self._platform_job else self._highest_of(payloads)
        row = {
            "table": self.plan.table,
            "job": self.job,
            "input": self.input,
            "platform_job": self._platform_job,
            "went_on_from": self._goes_on_from,
            "stretches": msgspec.json.encode(stretches).decode(),
        }
        return Receipt(row, stretches, highest)

    def note_landed(self, k: str, receipt: "Receipt") -> None:
        if receipt.highest:
            self._highest[k] = receipt.highest
        for stretch in receipt.stretches:
            self._add_up(stretch.landed)

    def ending(
        self, run: str, earlier: EarlierReceipts, *, is_done: bool
    ) -> tuple[Row | None, set[str] | None]:
        """The row that settles earlier runs, and which receipts of this one to keep, if not all."""
        table, runs = self.plan.table, self.earlier
        is_done &= not self._platform_job  # It may yet retry the job, as after a dead source.
        kept: set[str] | None = None
        if is_done:
            top = max(self._highest.values(), default=None)
            kept = {k for k, highest in self._highest.items() if highest == top}
            settled = runs
        elif self._platform_job:
            settled = [each for each in runs if each.platform_job != self._platform_job]
        else:
            settled = runs[: self._landed.settled] if self._landed and self.has_gone_on else []
        finished = [run] if kept else self._with_the_boundary(settled, is_done=is_done)
        void = self._void | {each.name for each in settled} - set(finished)
        if is_done and self._records and not kept:
            void.add(run)
        whole = self._digest_of_the_records() if is_done and self._is_load else None
        if whole and not self._skipped and earlier.has_got(table, whole):
            self._report.warn_once(
                self.plan.stream,
                f'table "{table}" had already got this input from an earlier load, and now holds '
                "it again. With --key, a second load matches the rows instead.",
            )
        if not (void or whole or set(finished) - {each.name for each in runs if each.is_finished}):
            return None, kept
        return earlier.ending(table, void, self.job, finished, whole), kept

    def tell_what_was_skipped(self) -> None:
        if self._skipped:
            self._report.output.info(
                f"Stream {self.plan.stream.label}: {_rows(self._skipped)} had landed in an earlier "
                "run, and did not land again."
            )

    def _with_the_boundary(self, settled: list[EarlierRun], *, is_done: bool) -> list[str]:
        """The last of them to bring records, since a source may send its newest ones again."""
        last = next((run for run in reversed(settled) if run.records), None)
        if not (last and self._cursors) or (is_done and self._records):
            return []
        runs = [r for r in settled if last.platform_job and r.platform_job == last.platform_job]
        runs = runs or [last]
        has_moved_on = is_done or (self._platform_job and self._state_lines)
        is_large = sum(run.records for run in runs) > _WORTH_READING_AGAIN
        return [] if has_moved_on and is_large else [run.name for run in runs]

    def _can_wait_for_a_state(self, more: list[Payload]) -> bool:
        """A record with a cursor is known by itself, and so need not."""
        if self._cursors or not self._may_replay:
            return False
        self._held_bytes += sum(len(payload.body) + _BYTES_BESIDE_A_BODY for payload in more)
        return self._held_bytes < _MOST_HELD_BYTES

    @cached_property
    def _may_replay(self) -> bool:
        return any(not run.is_finished and last_stretch(run) for run in self.earlier[-1:])

    def _find_the_start(self, payloads: list[Payload], states: list[State]) -> None:
        self._is_start_known, self._goes_on_from = True, 0
        if self.earlier and not self.earlier[-1].is_finished:
            end = states[0].position if states else float("inf")
            first = self._fingerprints([p for p in payloads if position_of(p) < end])
            position = self._digest(states[0]) if states else None
            self._goes_on_from = retried_stretch(self.earlier[-1], first, position)
        self._load()

    def _load(self) -> None:
        if self.earlier:
            self._landed = Landed(self.earlier, self._goes_on_from)
        if self._landed and self._is_load:
            self._report.output.info(
                f"An earlier load failed after {_rows(self._landed.ahead)} had landed in table "
                f'"{self.plan.table}". This one goes on after them.'
            )

    def _note_states(self, payloads: list[Payload], states: list[State]) -> Iterator[Note]:
        """A source that repeats its state would begin again where it first sent it."""
        for state in states:
            if (position := self._digest(state)) != self._position:
                before = self._records + bisect_left(payloads, state.position, key=position_of)
                stretch = Stretch(len(self._state_lines), position=position, records_before=before)
                self._position = position
                self._state_lines.append(state.position)
                record = Record(self.plan.stream, state.position, b"")
                yield _StretchNote(record, b"", Note, stretch=stretch)

    def _note_skipped(self, skipped: list[Payload]) -> Iterator[Note]:
        for number, group in self._by_stretch(skipped).items():
            for at in range(0, len(group), _SKIPPED_IN_A_NOTE):
                part = group[at : at + _SKIPPED_IN_A_NOTE]
                stretch = Stretch(number, skipped=self._fingerprints(part))
                highest = self._highest_of(part)
                yield _StretchNote(
                    part[0].record, b"", Note, len(part), stretch=stretch, highest=highest
                )

    def _by_stretch(self, payloads: list[Payload]) -> dict[int, list[Payload]]:
        """They are in the order of the input."""
        lines = self._state_lines
        first, last = (bisect_left(lines, position_of(payloads[end])) for end in (0, -1))
        if first == last:
            return {first: payloads}
        return grouped([bisect_left(lines, p.record.position) for p in payloads], payloads)

    def _highest_of(self, payloads: list[Payload]) -> Highest | None:
        cursors = self._cursors
        return cursors.highest([each.record.data for each in payloads]) if cursors else None

    def _digest(self, state: State) -> str:
        try:
            return parse_state(state.text).digest_of(self.plan.stream.id)
        except ValueError:  # Whoever keeps the states says so, if it matters.
            return ""

    def _add_up(self, fingerprints: bytes) -> None:
        if self._is_load:
            self._sums.append(sum(fingerprints_in(fingerprints)))

    def _digest_of_the_records(self) -> str | None:
        return digest(sum(self._sums), self._records) if self._records else None

    def _forget(self, runs: list[EarlierRun]) -> set[str]:
        names = {run.name for run in runs}
        self.earlier = [run for run in self.earlier if run.name not in names]
        return names

    def _other_input(self) -> ConfigError:
        return ConfigError(
            f"An earlier load failed after {_rows(sum(run.landed for run in self.earlier))} had "
            f'landed in table "{self.plan.table}", and this input differs from that one, so '
            "nothing was written. Load the same input again to finish it. Or set unsure_append "
            '(--set unsure_append=...): "skip_landed" adds only the rows that have not landed, '
            'and "append_all" adds every row. An overwrite starts afresh.'
        )


class Receipt(NamedTuple):
    row: Row
    stretches: list[Stretch]
    highest: Highest | None


def digest(*parts: object) -> str:
    return sha256(msgspec.json.encode(list(map(str, parts)))).hexdigest()[:24]


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
