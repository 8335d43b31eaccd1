"""A merge that compares the records with a digest of what it last wrote, and not with the rows.

Reading is metered, and streaming import is not. The digest is trusted in two ways:

- With the data sync API, if the table has had no change since the last merge. That merge read its
  own changes back, to be sure that they were the only ones.
- On the free plan, if the schema leaves the app no field. Every record is then sent, which mends
  any edit and writes nothing where there was none. The row count shows if anything else is there.

In every other case the table is read whole.
"""

from collections.abc import Collection
from contextlib import suppress
from functools import cached_property

import msgspec

from connector_kit.reading.change_log import ChangesUnknown
from destination_ingress.targets.base import Deliver
from destination_ingress.targets.convex.deployment.row_ids import select_in
from destination_ingress.targets.convex.encode.documents import as_exported
from destination_ingress.targets.convex.encode.keys import key_of
from destination_ingress.targets.convex.guards.table import TableGuard
from destination_ingress.targets.convex.modes.base import Context
from destination_ingress.targets.convex.modes.merge import Changes, Merge
from destination_ingress.targets.convex.own_tables.digests import DELETED, HASH_BYTES
from destination_ingress.targets.convex.own_tables.tables import Digest, Section

_SMALLEST_BYTES = 100_000  # A smaller table costs less to read than its digest does to keep.
_LARGEST_OVERLAY = 0.2  # As a share of the rows. Past it, the base is written anew.
_MOST_BLANKS = 100_000  # Rows between a cycle's passes, whose ids are held in memory.
# Each takes the names of two tables of keys and hashes.
_DIFFERING = """
    SELECT key, new.hash, new.id, old.key NOT NULL AS is_known FROM {new} AS new
    LEFT JOIN {old} AS old USING (key) WHERE old.hash IS NOT new.hash
    UNION ALL SELECT key, ?, NULL, 1 FROM {old} WHERE key NOT IN (SELECT key FROM {new})
"""


class DigestMerge(Merge):
    _since: int | str | None = None  # Of the table's changes, which `settle` reads back.
    _has_base = False
    _sends_all = False
    _is_whole = False

    def __init__(self, guard: TableGuard, context: Context) -> None:
        super().__init__(guard, context)
        record = guard.memory.record
        self._old = record.digest if record else None
        self._base = f"base_{self.staged.number}"
        self._patches_unread = guard.sharing.uses_function
        context.digests.wanted.add(self.plan.table)

    def compare(self, *, is_whole: bool) -> str | None:
        self._is_whole = is_whole
        if not self._keeps_a_digest:
            return super().compare(is_whole=is_whole)
        old = self._old
        if old and self._is_still_true(old) and self._compare_with(old):
            added, changed, deleted, unchanged = self.changes
            kept = changed + unchanged
            self.guard.judge_size(kept + added, kept + deleted, is_whole=is_whole)
            return None
        self._sends_all, self._since = False, self.context.deployment.reader.now()
        return super().compare(is_whole=is_whole)

    def apply(self, deliver: Deliver) -> None:
        if self._sends_all:
            report, stream = self.context.report, self.plan.stream
            same = f"SELECT id FROM {self._new} WHERE key NOT IN (SELECT key FROM differences)"
            stored_before = report.tallies[stream].stored
            self.add_index()
            deliver(self.staged.payloads(same))
            report.count(stream, stored=stored_before - report.tallies[stream].stored)
        super().apply(deliver)

    def describe(self) -> None:
        super().describe()
        if self._since is not None and not self.instead:
            written = self.changes.added + self.changes.changed
            self.context.report.meter(self.staged.size * written // self.staged.count)

    def may_yet_delete(self, keys: Collection[bytes]) -> set[bytes]:
        if not self._sends_all:
            return set()
        sent = select_in(self.staged.file, f"SELECT key FROM {self._new} WHERE key", keys)
        return {key for key in keys if key.startswith(b"[")} - {key for (key,) in sent}

    def settle(self, deliver: Deliver) -> None:
        if self.instead or not self._keeps_a_digest:
            return
        if self.guard.sharing.uses_function and not self._patches_unread:
            return  # Only the rows showed the app's fields, so the next run must read them too.
        if self.context.is_in_a_cycle:  # Its later passes have added their records.
            self.staged.file.run(f"DROP TABLE {self._new}")
            del self._new
        reader = self.context.deployment.reader
        ((rows,),) = self.staged.file.run(f"SELECT count(*) FROM {self._new}")
        if reader.count(self.plan.table) != rows + self.keyless:
            if self._sends_all:
                self._merge_again(deliver)
        elif self._since is not None:
            if cursor := self._read_back(self._since):
                self._save(rows, cursor)
        elif self._can_send_all and not self.keyless:
            self._save(rows, None)

    @cached_property
    def _keeps_a_digest(self) -> bool:
        """Not where the table is meant to hold more than the records say."""
        is_exact = not (self.rejected or self.guard.sharing.has_partial_records)
        return is_exact and self.staged.size >= _SMALLEST_BYTES and self.context.records.are_kept

    @property
    def _can_send_all(self) -> bool:
        deployment, guard = self.context.deployment, self.guard
        declared = deployment.schema.fields(self.plan.table)
        if declared is None or deployment.reader.has_export or guard.sharing.uses_function:
            return False
        record = self.context.records.get(self.plan.table)
        return record is not None and declared <= set(record.fields or ())

    def _is_still_true(self, old: Digest) -> bool:
        context = self.context
        # Other jobs' digests come with ours, and could cost more than this run's tables.
        is_dearer = context.records.digest_bytes > context.staging.size / 2
        if old.key != self.plan.key or self.guard.is_taken_over or is_dearer:
            return False
        self.keyless = int(old.keyless)
        if old.cursor is None:
            self._sends_all = self._can_send_all
            return self._sends_all
        with suppress(ChangesUnknown):
            changes = context.deployment.reader.changes(self.plan.table, old.cursor)
            if not any(changes):
                self._since = changes.cursor
        return self._since is not None

    def _compare_with(self, old: Digest) -> bool:
        """Fills `differences` as a `Comparison` would. False if the digest cannot be used."""
        file, digests = self.staged.file, self.context.digests
        base, overlay = digests.read(old.base), digests.read(old.overlay)
        if base is None or overlay is None:
            return False
        for name in (self._base, "was"):
            file.run(f"DROP TABLE IF EXISTS {name}")
            file.run(f"CREATE TABLE {name} (key BLOB PRIMARY KEY, hash BLOB) WITHOUT ROWID")
        for entries in base:
            file.insert(f"INSERT INTO {self._base}", entries)
        file.run(f"INSERT INTO was SELECT * FROM {self._base}")
        for entries in overlay:
            file.run_many("REPLACE INTO was VALUES (?, ?)", entries)
        file.run("DELETE FROM was WHERE hash = ?", DELETED)
        self._has_base = True
        ((held,),) = file.run("SELECT count(*) FROM was")
        if self.context.deployment.reader.count(self.plan.table) != held + old.keyless:
            return False
        file.run("DROP TABLE IF EXISTS differences")
        file.run(
            "CREATE TABLE differences AS SELECT key, id AS sent_id, id NOT NULL AS wanted, "
            f"is_known FROM ({_DIFFERING.format(new=self._new, old='was')})",
            DELETED,
        )
        totals = "total(NOT is_known), total(is_known AND wanted), total(NOT wanted)"
        added, changed, deleted = map(int, file.run(f"SELECT {totals} FROM differences")[0])
        self.changes = Changes(added, changed, deleted, held - changed - deleted)
        return True

    @cached_property
    def _new(self) -> str:
        """The name of a table of the keys that the source has, each with its hash and record."""
        name, file = f"new_{self.staged.number}", self.staged.file
        file.run(f"CREATE TABLE {name} (key BLOB PRIMARY KEY, hash BLOB, id) WITHOUT ROWID")
        columns = f"key, substr(digest, 1, {HASH_BYTES}), id"
        file.run(f"INSERT INTO {name} SELECT {columns} FROM ({self.staged.rows})")
        return name

    def _read_back(self, since: int | str) -> str | None:
        """The cursor after our own changes, if no other has lasted."""
        staged, deletes, unlike = self.staged, 0, set[str]()
        with suppress(ChangesUnknown):
            changes = self.context.deployment.reader.changes(self.plan.table, since)
            for revisions in changes:
                rows = [bytes(r.value) for r in revisions if not r.deleted]
                documents = as_exported(rows)
                deletes += len(revisions) - len(documents)
                keys = [key_of(document, self.plan.key) or b"" for document in documents]
                query = f"SELECT key, hash FROM {self._new} WHERE key"
                ours = dict(select_in(staged.file, query, keys))
                for row, key, digest in zip(rows, keys, staged.digests(documents), strict=True):
                    if ours.get(key) != digest[:HASH_BYTES]:  # A cycle's second pass may follow.
                        unlike.add(msgspec.json.decode(row)["_id"])
                    elif unlike:
                        unlike.discard(msgspec.json.decode(row)["_id"])
                if len(unlike) > _MOST_BLANKS * self.context.is_in_a_cycle:
                    return None
            return changes.cursor if deletes == self.changes.deleted and not unlike else None
        return None

    def _merge_again(self, deliver: Deliver) -> None:
        """Something that the digest did not know of is there, so the rows have to be read."""
        context, tally = self.context, self.context.report.tallies[self.plan.stream]
        again = Merge(self.guard, context)
        again.staged, tally.stored, tally.unchanged = self.staged, 0, 0
        again.judge(is_whole=self._is_whole)
        again.apply(deliver)

    def _save(self, rows: int, cursor: str | None) -> None:
        if self.context.report.tallies[self.plan.stream].rejected:
            return  # One that was refused late has left its row as it was.
        file, table, old = self.staged.file, self.plan.table, self._old
        write = self.context.digests.write
        base, overlay = (old.base, old.overlay) if old else (Section(), Section())
        differing = f"SELECT key, hash FROM ({_DIFFERING.format(new=self._new, old=self._base)})"
        most = rows * _LARGEST_OVERLAY
        if self._has_base and file.run(f"SELECT count(*) FROM ({differing})", DELETED)[0][0] < most:
            overlay = write(table, "overlay", file.pieces(differing, DELETED), overlay)
        else:
            base = write(table, "base", file.pieces(f"SELECT key, hash FROM {self._new}"), base)
            overlay = write(table, "overlay", [], overlay)
        digest = Digest(
            key=self.plan.key, keyless=self.keyless, cursor=cursor, base=base, overlay=overlay
        )
        if record := self.context.records.get(table):
            self.remember(msgspec.structs.replace(record, digest=digest))
