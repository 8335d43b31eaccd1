"""All the appends of a run, and the receipts that it finds, writes and removes."""

from collections.abc import Iterable, Mapping

from connector_kit.catalog import Stream
from destination_ingress.records import Note, Payload, State, payloads_by_stream, position_of
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Job
from destination_ingress.targets.convex.appends.append import Append
from destination_ingress.targets.convex.appends.receipt import EarlierReceipts
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import Row
from destination_ingress.targets.convex.own_tables.history import now_ms
from destination_ingress.targets.convex.own_tables.locks import Lock
from destination_ingress.targets.convex.own_tables.receipts import Receipts, table_of
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.settings import ConvexSettings


class Appends:
    """A run with no job, such as a plain `write`, has none: nothing says what it would repeat."""

    _receipts: Receipts | None = None
    _earlier: EarlierReceipts | None = None

    def __init__(self, deployment: Deployment, options: ConvexSettings, report: Report) -> None:
        self.of: dict[Stream, Append] = {}
        self._deployment = deployment
        self._options = options
        self._report = report

    def plan(self, plans: Iterable[TablePlan], job: Job) -> None:
        for plan in plans:
            if job.name and not (plan.key or plan.stream.replaces_rows):
                self.of[plan.stream] = Append(plan, job, self._options, self._report)

    @property
    def loads(self) -> list[tuple[str, str | None]]:
        return [(each.job, each.input) for s, each in self.of.items() if s.origin != "source"]

    def preview(self, receipts: Receipts) -> None:
        receipts.claim.created_ms = now_ms()
        self._adopt(receipts, EarlierReceipts(receipts, None) if self.of else None)

    def begin(self, receipts: Receipts, lock: Lock) -> None:
        """A run that has fenced another reads the receipts too, to remove what that one left."""
        is_needed = self.of or lock.dead or lock.claim.replaced
        self._adopt(receipts, EarlierReceipts(receipts, lock) if is_needed else None)
        for append in self.of.values():
            for other in lock.others if append.earlier else ():
                if any(
                    append.is_of(job) or (each and each == append.input)
                    for job, each in other.loads
                ):
                    raise lock.in_the_way(other, "finishing the same failed load")

    def start(self, positions: Mapping[Stream, str]) -> None:
        for stream, append in self.of.items():
            self._void(append.plan.table, append.start(positions.get(stream)))

    def waits_for_the_end(self, stream: Stream) -> bool:
        return stream in self.of and self.of[stream].waits_for_the_end

    def refuse_other_input(self, stream: Stream) -> None:
        if stream in self.of:
            self.of[stream].refuse_other_input()

    def tell_every_row(self, stream: Stream) -> bool:
        """Whether, after a failure, the receipts reach back to the stream's start."""
        return stream in self.of and not self.of[stream].has_gone_on

    def has_rows_of_another_job(self, stream: Stream) -> bool:
        return stream in self.of and self.of[stream].follows_another_sync

    def to_send(
        self, payloads: list[Payload], states: list[State], *, is_last: bool
    ) -> tuple[list[Payload], list[Note]]:
        if not self.of:
            return payloads, []
        groups, is_changed = payloads_by_stream(payloads), False
        notes: list[Note] = []
        for stream, append in self.of.items():
            own = [s for s in states if s.stream in (None, stream.id, (None, stream.name))]
            if (given := groups.get(stream, [])) or own or is_last:
                groups[stream], more = append.to_send(given, own, is_last=is_last)
                is_changed |= groups[stream] is not given
                notes += more
        if is_changed:
            payloads = sorted((p for group in groups.values() for p in group), key=position_of)
        return payloads, sorted(notes, key=position_of)

    def forget(self, table: str) -> None:
        """Its rows are about to go, so no receipt may vouch for them."""
        if self._earlier:
            self._void(table, {run.name for run in self._earlier.runs(table)})

    def end(self, *, is_done: bool) -> tuple[list[Row], list[Row]]:
        """The rows to write, and then those to delete, once the run is fenced."""
        if not (receipts := self._receipts):
            return [], []
        endings, kept, kept_tables = [], set(), set()
        for append in self.of.values() if self._earlier else ():
            assert self._earlier
            append.tell_what_was_skipped()
            ending, own = append.ending(receipts.claim.run, self._earlier, is_done=is_done)
            endings += [ending] if ending else []
            kept |= own or set()
            kept_tables |= {append.plan.table} if own is None else set()
        keys = [
            (k, n) for k, n in receipts.written if k not in kept and table_of(k) not in kept_tables
        ]
        keys += self._earlier.needless(endings) if self._earlier else []
        return endings, [{"k": k, "n": n} for k, n in keys]

    def _adopt(self, receipts: Receipts, earlier: EarlierReceipts | None) -> None:
        self._receipts, self._earlier = receipts, earlier
        for append in self.of.values() if earlier else ():
            assert earlier
            table, deployment = append.plan.table, self._deployment
            if earlier.runs(table) and not (
                deployment.row_count(table) or deployment.reader.count(table)
            ):
                self.forget(table)
            self._void(table, append.adopt(earlier.runs(table)))

    def _void(self, table: str, runs: set[str]) -> None:
        if runs and self._earlier and self._receipts:
            ending = self._earlier.ending(table, runs)
            if not self._report.dry_run:
                self._receipts.write([ending])
