"""Whether Convex holds what the source holds. It writes nothing."""

import json
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.output import Output
from connector_kit.reading import TableReader
from connector_kit.retry import RetryPolicy
from destination_ingress.records import Record, payloads_by_stream
from destination_ingress.records.paths import FieldPath
from destination_ingress.report.report import Report
from destination_ingress.runs.config import Config
from destination_ingress.sources.base import Block, End, Outcome, Reading
from destination_ingress.targets.convex.deployment.client import ConvexClient
from destination_ingress.targets.convex.encode.mapping import documents_encoder
from destination_ingress.targets.convex.encode.mapping.newest import NewestCursor
from destination_ingress.targets.convex.modes.comparison import Comparison
from destination_ingress.targets.convex.modes.documents import as_stored, canonical
from destination_ingress.targets.convex.modes.sent import Sent
from destination_ingress.targets.convex.modes.spool import Spool
from destination_ingress.targets.convex.plan.table import TablePlan, plan_tables
from destination_ingress.targets.convex.settings import ConvexSettings

_EXAMPLES = 5
_HIDDEN = "(hidden)"
_FIELDS_OF_AN_EXAMPLE = 10


@dataclass(frozen=True)
class Example:
    key: list[Any]
    fields: list[str] = field(default_factory=list)  # Those that differ, by their stored names.


@dataclass(frozen=True, kw_only=True)
class Finding:
    """How one table differs from its stream. Rows are counted, and no value is kept."""

    stream: Stream
    table: str
    matching: int
    missing: int  # Includes the invalid.
    extra: int
    extra_under_sent_keys: int  # These are wrong even if the input was only an increment.
    different: int
    invalid: int  # Records that Convex could not hold.
    examples: dict[str, list[Example]]  # Of "missing", "extra" and "different". None without a key.

    @property
    def differences(self) -> int:
        return self.missing + self.extra + self.different


class _Expected:
    """What some tables should hold, if they were written by these plans."""

    def __init__(self, plans: Iterable[TablePlan], settings: ConvexSettings, spool: Spool) -> None:
        self.sent = {
            # The key of a stream that is not deduplicated still names its rows.
            plan.stream: Sent(plan, spool, with_digests=True, key=plan.stored_declared_key)
            for plan in plans
        }
        self.invalid: Counter[Stream] = Counter()
        plans = [sent.plan for sent in self.sent.values()]
        silent = Report(Output(lambda _lines: None), self.sent)
        self._encode = documents_encoder(plans, silent)
        by_cursor = settings.dedup_winner == "newest_cursor"
        self._newest = NewestCursor(plans, silent) if by_cursor else None

    def add(self, records: list[Record]) -> None:
        if not (records := [record for record in records if record.stream in self.sent]):
            return
        payloads, rejections = self._encode(records)
        self.invalid.update(rejection.record.stream for rejection in rejections)
        winners = self._newest.winners(payloads) if self._newest else payloads
        for stream, group in payloads_by_stream(winners).items():
            self.sent[stream].add(group)


def compare(config: Config, streams: list[Stream], feed: Reading, output: Output) -> list[Finding]:
    """The records get the same renames and conversions as in a sync."""
    settings = config.target
    if not isinstance(settings, ConvexSettings):
        raise ConfigError("Only a Convex target can be verified: the others cannot be read back.")
    client = ConvexClient(settings, output, RetryPolicy.from_environment())
    reader = TableReader(client.http, output)
    plans = plan_tables(streams, settings)
    if streams:
        reader.first_rows(plans[streams[0]].table, 1)  # A key that cannot read fails now.
    spool = Spool()
    configured = _Expected(plans.values(), settings, spool)
    merged = _Expected(_plans_if_merged(streams, settings), settings, spool)
    for block in _blocks(feed, streams):
        configured.add(block.records)
        merged.add(block.records)
    findings = []
    for stream in streams:
        finding = _finding(stream, configured, reader)
        if finding.differences and stream in merged.sent:
            finding = min(finding, _finding(stream, merged, reader), key=lambda f: f.differences)
        findings.append(finding)
    return findings


def _plans_if_merged(streams: list[Stream], settings: ConvexSettings) -> list[TablePlan]:
    """Unless the config chooses, `write` clears and `sync` merges, and either may have written.

    A merge stores rows as a deduplicated stream does: one for each key, under a name that an index
    can have, with CDC deletes applied.
    """
    if "overwrite_strategy" in settings.model_fields_set:
        return []
    try:
        plans = plan_tables(streams, settings.model_copy(update={"overwrite_strategy": "merge"}))
    except ConfigError:  # Then no merge has written them.
        return []
    return [plan for plan in plans.values() if plan.key and plan.stream.mode != "append_dedup"]


def _blocks(feed: Reading, streams: list[Stream]) -> Iterator[Block]:
    news = threading.Event()
    feed.open(news.set)
    with closing(feed):
        while not isinstance(piece := feed.take(), End):
            if piece is None:
                news.wait()
                news.clear()
            else:
                yield piece
    if piece.error is not None:
        raise piece.error
    if any(piece.outcome_of(stream.id) is Outcome.FAILED for stream in streams):
        raise ConnectorError(
            "The source failed or stopped early, so nothing was compared. Mend it and try again."
        )


def _finding(stream: Stream, expected: _Expected, reader: TableReader) -> Finding:
    sent, invalid = expected.sent[stream], expected.invalid[stream]
    comparison = Comparison(sent, reader.rows(sent.plan.table), keeps_rows=bool(sent.key))
    missing, extra, different = comparison.differences
    examples = {
        kind: [Example(_label(key, sent.plan)) for key in comparison.first_keys(kind, _EXAMPLES)]
        for kind in ("missing", "extra")
    }
    examples["different"] = []
    for key, body, row in comparison.first_pairs(_EXAMPLES):
        paths = [p for p in _differing(as_stored([body])[0], row, ()) if p != (sent.plan.id_field,)]
        fields = [".".join(path) for path in paths[:_FIELDS_OF_AN_EXAMPLE]]
        examples["different"].append(Example(_label(key, sent.plan), fields))
    return Finding(
        stream=stream,
        table=sent.plan.table,
        matching=comparison.held - extra - different,
        missing=missing + invalid,
        extra=extra,
        extra_under_sent_keys=comparison.extra_under_sent_keys() if extra and sent.plan.key else 0,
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


def _label(key: bytes, plan: TablePlan) -> list[Any]:
    """The id 7 as the source wrote it, and not as the float 7.0 that Convex holds.

    A hashed part is not shown, since a row from before it was hashed holds the value itself.
    """
    parts: list[Any] = json.loads(
        key, parse_float=lambda text: int(text[:-2]) if text.endswith(".0") else float(text)
    )
    hidden = [plan.shape and plan.shape.hides(path) for path in plan.declared_key]
    return [_HIDDEN if is_hidden else part for part, is_hidden in zip(parts, hidden, strict=True)]
