"""Whether the tables hold what the source sent. It writes nothing."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from connector_kit.catalog import Stream
from connector_kit.output import Output
from destination_ingress.records import Record, payloads_by_stream
from destination_ingress.records.paths import FieldPath
from destination_ingress.report.findings import Example, Finding
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Verifier
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.encode.documents import as_stored, canonical
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.guards import keys
from destination_ingress.targets.convex.guards.memory import TableMemory
from destination_ingress.targets.convex.guards.sharing import Sharing
from destination_ingress.targets.convex.links.graph import Graph
from destination_ingress.targets.convex.modes.comparison import Comparison
from destination_ingress.targets.convex.modes.staging import StagedRecords, StagingFile
from destination_ingress.targets.convex.own_tables.tables import TableRecords
from destination_ingress.targets.convex.plan.table import TablePlan

_EXAMPLES = 5
_FIELDS_OF_AN_EXAMPLE = 10


class TableVerifier(Verifier):
    """The records get the same names and conversions as in a sync."""

    def __init__(self, graph: Graph, deployment: Deployment, records: TableRecords) -> None:
        deployment.require_reading()
        plans = list(graph.plans.values())
        self._file = StagingFile()
        self._expected = {plan.stream: self._new_staging(plan) for plan in plans}
        self._deployment = deployment
        self._invalid: Counter[Stream] = Counter()
        _, self._resolvers = graph.resolvers()
        self._encoder = Encoder(plans, Report(Output(lambda _lines: None), self._expected))
        self._sharing = {
            plan.stream: Sharing(
                plan, TableMemory(plan, seen, plan.root.options, deployment, records), deployment
            )
            for plan, seen in ((plan, self._encoder.seen[plan.stream]) for plan in plans)
        }

    def add(self, records: list[Record]) -> None:
        payloads, rejections = self._encoder.encode(records)
        self._invalid.update(rejection.record.stream for rejection in rejections)
        for stream, group in payloads_by_stream(payloads).items():
            self._expected[stream].add(group)

    def findings(self) -> list[Finding]:
        return [self._finding(self._with_ids(each)) for each in self._expected.values()]

    def _new_staging(self, plan: TablePlan) -> StagedRecords:
        """The key of a stream that is not deduplicated still names its rows."""
        return StagedRecords(plan, self._file, with_digests=True, key=plan.stored_declared_key)

    def _with_ids(self, staged: StagedRecords) -> StagedRecords:
        if not (resolver := self._resolvers.get(staged.plan.stream)):
            return staged
        resolved = self._new_staging(staged.plan)
        for payloads in staged.payloads():
            valid, rejections = resolver.resolve(payloads).sifted()
            resolved.add(valid)
            self._invalid[staged.plan.stream] += len(rejections)
        return resolved

    def _finding(self, expected: StagedRecords) -> Finding:
        plan, invalid = expected.plan, self._invalid[expected.plan.stream]
        if plan.may_repeat_its_key:
            expected.has_one_row_a_key = not expected.first_conflict()
        rows = self._deployment.rows(plan.table)
        sharing = self._sharing[plan.stream]
        comparison = Comparison(expected, rows, keeps_rows=bool(expected.key), sharing=sharing)
        missing, extra, different = comparison.differences
        examples = {
            kind: [Example(keys.shown(key, plan)) for key in comparison.first_keys(kind, _EXAMPLES)]
            for kind in ("missing", "extra")
        }
        examples["different"] = []
        for key, body, row in comparison.first_pairs(_EXAMPLES):
            paths = [p for p in _differing(as_stored([body])[0], row, ()) if p != (plan.id_field,)]
            fields = [".".join(path) for path in paths[:_FIELDS_OF_AN_EXAMPLE]]
            examples["different"].append(Example(keys.shown(key, plan), fields))
        return Finding(
            stream=plan.stream,
            table=plan.table,
            matching=comparison.held - extra - different,
            missing=missing + invalid,
            extra=extra,
            surplus=comparison.surplus() if extra else 0,
            keyless=comparison.keyless,
            different=different,
            invalid=invalid,
            examples=examples,
        )


def _differing(ours: Any, theirs: Any, path: FieldPath) -> Iterator[FieldPath]:
    if not (isinstance(ours, dict) and isinstance(theirs, dict)):
        if canonical(ours) != canonical(theirs):
            yield path
        return
    for name in sorted(ours.keys() | theirs.keys()):
        if name in ours and name in theirs:
            yield from _differing(ours[name], theirs[name], (*path, name))
        else:
            yield (*path, name)
