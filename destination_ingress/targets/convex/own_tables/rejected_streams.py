"""For each table with rejected records: its stream, and what later runs did. `retry` needs both."""

import base64
import hashlib
import json
import zlib
from collections.abc import Collection, Iterable
from functools import cached_property

import msgspec
from msgspec.structs import replace

from connector_kit.catalog import Stream
from connector_kit.own_tables import REJECTED_STREAMS_TABLE, REJECTED_TABLE
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.records.schemas import properties_of
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import OwnTable
from destination_ingress.targets.convex.plan.table import TablePlan

_DEFINING = ("name", "namespace", "sync_mode", "mode", "key", "cursor", "schema")
_LONGEST_DEFINITION = 500_000  # A row holds 1 MiB.


class RejectedStream(msgspec.Struct, kw_only=True):
    """The runs that rejected one of the table's records are numbered from 1."""

    table: str
    definition: str = ""  # The stream as `retry` sends it, compressed. Empty if it is too large.
    last_run: float = 0
    is_written_since: bool = False  # By any run after that one.
    replaced_by: float = 0  # An overwrite has outdated the records of the runs before this one.
    deleted_since: float = 0  # A delete may have followed the records of runs up to this one.

    @property
    def stream(self) -> Stream | None:
        if not self.definition:
            return None
        return msgspec.json.decode(zlib.decompress(base64.b64decode(self.definition)), type=Stream)


class RejectedStreams:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._table = OwnTable(deployment, REJECTED_STREAMS_TABLE, ("table",))
        self._deleted_since: dict[str, float] = {}  # As it was before this run.
        self._rejecting: set[str] = set()

    @property
    def are_kept(self) -> bool:
        return self._deployment.is_current and not self._deployment.why_unreadable

    @cached_property
    def by_table(self) -> dict[str, RejectedStream]:
        rows = list(self._table.read()) if self.are_kept else []
        return {each.table: each for each in msgspec.convert(rows, list[RejectedStream])}

    def begin(self, plans: Iterable[TablePlan]) -> None:
        """Before the first write, so that it holds even if the run is killed."""
        news = []
        for plan in plans:
            is_refreshed = plan.stream.is_refreshed and self.are_kept
            if is_refreshed and self._deployment.row_count(REJECTED_TABLE):
                self.watch({plan.table})
            if known := self.by_table.get(plan.table):
                self._deleted_since[plan.table] = known.deleted_since
                news.append(_expecting_deletes(replace(known, is_written_since=True), plan))
        self._save(news)

    def number_of_this_run(self, plan: TablePlan) -> int | None:
        """Called for a rejected record. None if the key may not read what earlier runs saved."""
        if not self.are_kept:
            return None
        if plan.table not in self._rejecting:
            known = self.by_table.get(plan.table) or RejectedStream(table=plan.table)
            known = replace(known, last_run=known.last_run + 1, is_written_since=False)
            self._save([_expecting_deletes(replace(known, definition=_definition(plan)), plan)])
            self._rejecting.add(plan.table)
        return int(self.by_table[plan.table].last_run)

    def end(self, *, replaced: Collection[str], may_have_deleted: Collection[str]) -> None:
        news = []
        for table in self._deleted_since.keys() | self._rejecting:
            known = replace(self.by_table[table], deleted_since=self._deleted_since.get(table, 0))
            if table in replaced:
                known.replaced_by = known.last_run + (table not in self._rejecting)
            elif table in may_have_deleted:
                known.deleted_since = known.last_run
            news.append(known)
        self._save(news)

    def watch(self, tables: set[str]) -> None:
        """Records of version 1 came with no history, so theirs begins here."""
        self._save([RejectedStream(table=table) for table in tables - self.by_table.keys()])

    def forget(self, tables: Collection[str]) -> None:
        if tables:
            self._table.write([], deleted=[{"table": table} for table in tables])

    def _save(self, streams: list[RejectedStream]) -> None:
        if news := [each for each in streams if each != self.by_table.get(each.table)]:
            self._table.write(map(msgspec.to_builtins, news))
            self.by_table.update({each.table: each for each in news})


def is_cdc(stream: Stream) -> bool:
    return DELETED_AT in properties_of([stream.schema])


def left_out_of(plan: TablePlan) -> list[str]:
    """What is taken from the stream's records before they are kept as rejected."""
    rules = plan.root.rules.items()
    taken = [f"{rule.conversion}:{path}" for path, rule in rules if rule.hides]
    if plan.root.options.unlisted_fields == "drop":
        schema = json.dumps(plan.stream.schema, sort_keys=True).encode()
        taken.append(f"unlisted:{hashlib.sha256(schema).hexdigest()[:16]}")
    return taken


def to_send_again(plan: TablePlan) -> Stream:
    """Its records only add or update rows, whatever its mode was."""
    stream = plan.stream
    return Stream(
        name=stream.name,
        namespace=stream.namespace,
        sync_mode="full_refresh" if stream.mode == "overwrite" else stream.sync_mode,
        mode="append_dedup" if plan.key else "append",
        key=plan.incoming_key,
        cursor=stream.cursor,
        schema=stream.schema,
    )


def _definition(plan: TablePlan) -> str:
    stream = to_send_again(plan)
    fields = {name: getattr(stream, name) for name in _DEFINING}
    packed = base64.b64encode(zlib.compress(json.dumps(fields).encode()))
    return packed.decode() if len(packed) <= _LONGEST_DEFINITION else ""


def _expecting_deletes(known: RejectedStream, plan: TablePlan) -> RejectedStream:
    """`end` takes it back if none came."""
    may_delete = plan.stream.replaces_rows or is_cdc(plan.stream)
    return replace(known, deleted_since=known.last_run) if may_delete else known
