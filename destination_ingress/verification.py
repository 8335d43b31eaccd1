"""Whether Convex holds what the source holds. It writes nothing."""

import json
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.output import Output
from connector_kit.reading import TableReader
from connector_kit.retry import RetryPolicy
from destination_ingress.config import Config
from destination_ingress.feeds.base import Block, End, Feed, Outcome
from destination_ingress.plan.stream import StreamPlan, plan_streams
from destination_ingress.records import payloads_by_stream
from destination_ingress.records.paths import FieldPath
from destination_ingress.reporting.report import Report
from destination_ingress.targets.convex.api.client import ConvexClient
from destination_ingress.targets.convex.overwrite.comparison import Comparison
from destination_ingress.targets.convex.overwrite.documents import (
    as_exported,
    as_stored,
    canonical,
    key_of,
)
from destination_ingress.targets.convex.overwrite.sent import Sent
from destination_ingress.targets.convex.overwrite.spool import Spool
from destination_ingress.targets.convex.settings import ConvexSettings
from destination_ingress.targets.convex.target import ConvexTarget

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
    different: int
    invalid: int  # Records that Convex could not hold.
    examples: dict[str, list[Example]]  # Of "missing", "extra" and "different". None without a key.


def compare(config: Config, streams: list[Stream], feed: Feed, output: Output) -> list[Finding]:
    """The records get the same renames and conversions as in a sync."""
    if not isinstance(config.target, ConvexSettings):
        raise ConfigError("Only a Convex target can be verified: the others cannot be read back.")
    settings = config.target.model_copy(update={"min_overwrite_percent": 0})
    policy, silence = RetryPolicy.from_environment(), Output(lambda _lines: None)
    reader = TableReader(ConvexClient(settings, output, policy).http, output)
    if "overwrite_strategy" not in settings.model_fields_set:
        settings = _as_it_was_written(settings, streams, reader)
    target = ConvexTarget(settings, Report(silence, streams, dry_run=True), policy)
    target.plan(streams)
    if streams:
        reader.first_rows(target.plans[streams[0]].table, 1)  # A key that cannot read fails now.
    spool = Spool()
    sent = {
        # The key of a stream that is not deduplicated still names its rows.
        stream: Sent(plan, spool, with_digests=True, key=plan.stored_declared_key)
        for stream, plan in target.plans.items()
    }
    invalid: Counter[Stream] = Counter()
    for block in _blocks(feed, streams):
        payloads, rejections = target.encode(block.records)
        invalid.update(rejection.record.stream for rejection in rejections)
        for stream, group in payloads_by_stream(payloads).items():
            sent[stream].add(group)
    return [_finding(sent[stream], reader, invalid[stream]) for stream in streams]


def _as_it_was_written(
    settings: ConvexSettings, streams: list[Stream], reader: TableReader
) -> ConvexSettings:
    """Unless the config chooses, `write` clears and `sync` merges, which renames some keys."""
    merging = settings.model_copy(update={"overwrite_strategy": "merge"})
    cleared = plan_streams(streams, settings)
    for stream, plan in plan_streams(streams, merging).items():
        if plan.key not in ((), cleared[stream].stored_declared_key):
            rows = as_exported(reader.first_rows(plan.table, 1))
            if any(key_of(row, plan.key) for row in rows):
                return merging
    return settings


def _blocks(feed: Feed, streams: list[Stream]) -> Iterator[Block]:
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


def _finding(sent: Sent, reader: TableReader, invalid: int) -> Finding:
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
        stream=sent.plan.stream,
        table=sent.plan.table,
        matching=comparison.held - extra - different,
        missing=missing + invalid,
        extra=extra,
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


def _label(key: bytes, plan: StreamPlan) -> list[Any]:
    """The id 7 as the source wrote it, and not as the float 7.0 that Convex holds.

    A hashed part is not shown, since a row from before it was hashed holds the value itself.
    """
    parts: list[Any] = json.loads(
        key, parse_float=lambda text: int(text[:-2]) if text.endswith(".0") else float(text)
    )
    hidden = [plan.shape and plan.shape.hides(path) for path in plan.declared_key]
    return [_HIDDEN if is_hidden else part for part, is_hidden in zip(parts, hidden, strict=True)]
