"""`retry`: send rejected records again, and remove those that land or are outdated."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from connector_kit.catalog import Stream, StreamId, parse_catalog
from connector_kit.errors import ConfigError, quoted
from connector_kit.own_tables import REJECTED_TABLE
from destination_ingress.records import Record
from destination_ingress.runs.run import Run
from destination_ingress.sources.base import Block, IteratorReading, Outcome
from destination_ingress.targets.base import Job
from destination_ingress.targets.convex.own_tables.rejected_streams import to_send_again
from destination_ingress.targets.convex.plan.naming import table_name
from destination_ingress.targets.convex.plan.table import TablePlan, plan_tables
from destination_ingress.targets.convex.retry.entries import Entries, Entry
from destination_ingress.targets.convex.retry.verdicts import Judge, Verdict
from destination_ingress.targets.convex.settings import ConvexSettings
from destination_ingress.targets.convex.target import ConvexTarget
from destination_ingress.targets.dry_run import DryRun

_BLOCK_BYTES = 2**18


def retry(run: Run, table: str | None, catalog: Any, counts: dict[str, Any]) -> None:
    """Fills in `counts`, and raises if any record stays rejected."""
    target = run.target.target if isinstance(run.target, DryRun) else run.target
    settings = run.config.target
    if not (isinstance(target, ConvexTarget) and isinstance(settings, ConvexSettings)):
        raise ConfigError("retry needs a Convex target: the others keep no rejected records.")
    target.deployment.require_reading()
    rejected = target.rejected_records
    entries = Entries(rejected.table)
    given = {stream.id: stream for stream in parse_catalog(catalog)} if catalog else {}
    chosen = _by_stream(entries, target, settings, table, given)
    counts |= {"outdated": 0, "remaining": 0}
    if not chosen:
        run.output.info(f"There is no rejected record{f' of {quoted(table)}' if table else ''}.")
        return

    # The entries for other streams would pass for misspelt ones.
    settings.streams[:] = [e for e in settings.streams if any(e.stream == s.name for s in chosen)]
    run.plan(list(chosen), Job(command="retry", is_alone=True))
    del rejected.streams.by_table  # Read anew, now that no other run can write these tables.
    sent: list[tuple[Stream, Entry, list[Entry]]] = []
    done: list[Entry] = []
    _, resolvers = target.graph.resolvers()
    for stream, its_entries in chosen.items():
        plan = target.plans[stream]
        history = rejected.streams.by_table.get(plan.table)
        is_kept = stream.id in given and given[stream.id].mode != "overwrite"
        judge = Judge(plan, entries, history, resolvers.get(stream), is_never_overwritten=is_kept)
        verdicts = judge.verdicts(its_entries, target.deployment.rows(plan.table))
        tally: Counter[Verdict] = Counter()
        for entry, (verdict, group) in verdicts.items():
            tally[verdict] += len(group)
            sent += [(stream, entry, group)] * (verdict is Verdict.SEND)
            done += group * (verdict is Verdict.OUTDATED)
        _tell(run, plan, tally)
    counts["outdated"] = len(done)

    refused = _send(run, target, _blocks(entries, sent), len(sent)) if sent else set()
    done += [e for n, (_, _, group) in enumerate(sent, 1) if n not in refused for e in group]
    counts["remaining"] = remaining = sum(map(len, chosen.values())) - len(done)
    if not run.config.dry_run:
        entries.remove(done)
        gone = set(done)
        emptied = {target.plans[s].table for s, each in chosen.items() if gone.issuperset(each)}
        rejected.streams.watch({plan.table for plan in target.plans.values()} - emptied)
        rejected.streams.forget(emptied & rejected.streams.by_table.keys())
    if remaining:
        raise ConfigError(
            f"{remaining} record(s) {'would ' * run.config.dry_run}stay in table "
            f'"{REJECTED_TABLE}", for the causes above. Mend those and retry. Or overwrite or '
            "refresh the stream, after which retry removes them."
        )


def _by_stream(
    entries: Entries,
    target: ConvexTarget,
    settings: ConvexSettings,
    table: str | None,
    given: dict[StreamId, Stream],
) -> dict[Stream, list[Entry]]:
    """The entries for `table`, or for all."""
    groups: defaultdict[StreamId, list[Entry]] = defaultdict(list)
    for entry in entries.all:
        groups[entry.stream_id].append(entry)
    chosen = {}
    for (namespace, name), group in groups.items():
        planned = _table_for((namespace, name), settings)
        if not (group := [e for e in group if table in (None, e.table or planned)]):
            continue
        if other := next((e.table for e in group if e.table not in (None, planned)), None):
            raise ConfigError(
                f"Stream {quoted(name)} was rejected from table {quoted(other)}, but this config "
                f"sends it to {quoted(planned)}. Give the config of its sync, or choose a --table."
            )
        history = target.rejected_records.streams.by_table.get(planned)
        stream = history and history.stream
        if described := given.get((namespace, name)):
            (plan,) = plan_tables([described], settings, defer=lambda _error: None).values()
            stream = to_send_again(plan)
        if not stream or stream.id != (namespace, name):
            raise ConfigError(
                f"Stream {quoted(name)} was rejected without its catalog, as by an older release. "
                "Give --catalog, as the command `catalog` prints it, or choose another --table."
            )
        chosen[stream] = group
    return chosen


def _table_for(stream: StreamId, settings: ConvexSettings) -> str:
    """An entry with a namespace wins over one without."""
    namespace, name = stream
    named = [entry for entry in settings.streams if entry.stream == name]
    tables = (e.table for n in (namespace, None) for e in named if e.namespace == n and e.table)
    return next(tables, table_name(stream))


def _tell(run: Run, plan: TablePlan, tally: Counter[Verdict]) -> None:
    subject = f'Table "{plan.table}"'
    if outdated := tally.pop(Verdict.OUTDATED, 0):
        run.output.info(f"{subject} holds {outdated} of its rejected records, or newer ones.")
    for verdict, count in tally.items():
        if verdict is not Verdict.SEND:
            run.output.warn(f"{subject}: {count} record(s) are not sent, as {verdict.value}.")


def _blocks(entries: Entries, sent: list[tuple[Stream, Entry, list[Entry]]]) -> Iterator[Block]:
    block, size = Block(), 0
    for position, (stream, entry, _) in enumerate(sent, 1):
        text = entries.text(entry) or b""
        block.records.append(Record(stream, position, text, strict=False))
        if (size := size + len(text)) > _BLOCK_BYTES or position == len(sent):
            yield block
            block, size = Block(), 0


def _send(run: Run, target: ConvexTarget, blocks: Iterator[Block], count: int) -> set[int]:
    """The positions of those that are rejected again. They keep their rows, and so their age."""
    refused = target.rejected_records.only_note_positions()
    changes = {"on_invalid_record": "continue", "rejected_records_file": None}
    run.config = run.config.model_copy(update=changes)
    try:
        run.write(IteratorReading(blocks, Outcome.WHOLE))
    except ConfigError:  # A run fails if all of a stream's records are rejected.
        summary = run.report.summary()
        if not summary.rejected or summary.stored + summary.deleted + summary.rejected < count:
            raise
    return refused
