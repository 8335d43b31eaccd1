"""A stream's records against its table's rows. It sorts on disk, so memory stays flat."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from destination_ingress.records import Payload, Record
from destination_ingress.targets.convex.encode.documents import (
    JsonObject,
    as_exported,
    as_stored,
    canonical,
)
from destination_ingress.targets.convex.encode.keys import key_of
from destination_ingress.targets.convex.encode.patches import patch_of
from destination_ingress.targets.convex.guards.sharing import Sharing
from destination_ingress.targets.convex.modes.staging import StagedRecords

# Equal documents cancel out, which leaves `surplus` too many on the source's side, or too few.
_UNMATCHED = """
    SELECT key, digest, sum(side) AS surplus, max(sent_id) AS sent_id, max(held_id) AS held_id
    FROM (
        SELECT key, digest, 1 AS side, id AS sent_id, NULL AS held_id FROM ({sent})
        UNION ALL SELECT key, digest, -1, NULL, rowid FROM held
    ) GROUP BY key, digest HAVING surplus != 0
"""
# What is left over on both sides under one key is one row that differs.
_DIFFERENCES = """
    CREATE TABLE differences AS
    SELECT *, (key IS NOT NULL) * min(wanted, unwanted) AS different FROM (
        SELECT key, sum(max(surplus, 0)) AS wanted, sum(max(-surplus, 0)) AS unwanted,
            max(iif(surplus > 0, sent_id, NULL)) AS sent_id,
            max(iif(surplus < 0, held_id, NULL)) AS held_id
        FROM ({unmatched}) GROUP BY key
    )
"""
# Of n equal records, those beyond the number of such rows in the table.
_UNMATCHED_IDS = """
    SELECT id FROM (SELECT id, digest, row_number() OVER (PARTITION BY digest) AS nth FROM ({sent}))
    LEFT JOIN (SELECT digest, count(*) AS copies FROM held GROUP BY digest) USING (digest)
    WHERE nth > coalesce(copies, 0)
"""
_PAIRS = """
    SELECT differences.rowid, staged.body, data, strict, held.body FROM differences
    JOIN staged ON staged.rowid = sent_id JOIN held ON held.rowid = held_id
    WHERE different AND wanted = 1 AND unwanted = 1
"""


class Differences(NamedTuple):
    missing: int  # Sent, and not in the table.
    extra: int  # In the table, and not staged.
    different: int  # On both sides under one key, with other contents.


class Comparison:
    """One at a time: it uses the staging file's tables `held` and `differences`."""

    def __init__(
        self,
        staged: StagedRecords,
        rows: Iterable[list[bytes]],
        *,
        keeps_rows: bool,
        sharing: Sharing,
    ) -> None:
        """The app's fields make no difference, and neither do those that a patch would keep."""
        ours = sharing.compared_fields
        keeps_rows |= sharing.has_partial_records
        self.held = 0
        self.keyless = 0  # Where a table has one row for each key, those without are the app's.
        # A query, for `StagedRecords.payloads`.
        self.unmatched_ids = _UNMATCHED_IDS.format(sent=staged.rows)
        self._staged = staged
        self._file = file = staged.file
        file.run("DROP TABLE IF EXISTS held")
        file.run("DROP TABLE IF EXISTS differences")
        file.run("CREATE TABLE held (key BLOB, digest BLOB, body BLOB)")
        for page in rows:
            documents = as_exported(page)
            if ours is not None:
                documents = [
                    d if d.keys() <= ours else {name: d[name] for name in d.keys() & ours}
                    for d in documents
                ]
            keys = [key_of(document, staged.key) for document in documents]
            bodies = map(canonical, documents) if keeps_rows else [None] * len(page)
            held = zip(keys, staged.digests(documents), bodies, strict=True)
            file.insert("INSERT INTO held", list(held))
            self.held += len(page)
        if staged.has_one_row_a_key:
            self.keyless = file.run_many("DELETE FROM held WHERE key IS NULL", [()])
            self.held -= self.keyless
        self._unmatched = _UNMATCHED.format(sent=staged.rows)
        file.run(_DIFFERENCES.format(unmatched=self._unmatched))
        if sharing.has_partial_records:
            self._forget_what_a_patch_keeps(sharing)
        ((missing, extra, different),) = file.run(
            "SELECT total(wanted - different), total(unwanted - different), total(different) "
            "FROM differences"
        )
        self.differences = Differences(int(missing), int(extra), int(different))

    def _forget_what_a_patch_keeps(self, sharing: Sharing) -> None:
        plan, mirrored = sharing.plan, sharing.mirrored_fields
        for piece in self._file.pieces(_PAIRS):
            same = []
            for number, body, data, strict, text in piece:
                payload = Payload(Record(plan.stream, 0, data or body, strict), body)
                fields, unset = patch_of(payload, plan, mirrored)
                row = msgspec.json.decode(text)
                patched = row | as_stored([fields])[0]
                if row.keys().isdisjoint(unset) and canonical(patched) == text:
                    same.append((number,))
            self._file.run_many("DELETE FROM differences WHERE rowid = ?", same)

    def repeated_key(self) -> bytes | None:
        found = self._file.run("SELECT key FROM held GROUP BY key HAVING count(*) > 1 LIMIT 1")
        return found[0][0] if found else None

    def surplus(self) -> int:
        """Extra rows that a delete should have removed, or that repeat a key or a record."""
        staged = f"FROM staged WHERE stream = {self._staged.number}"
        query = (
            "SELECT total(unwanted - different) FROM differences "
            f"WHERE key IN (SELECT key {staged})"
            if self._staged.has_one_row_a_key
            else f"SELECT -total(surplus) FROM ({self._unmatched}) "
            f"WHERE surplus < 0 AND digest IN (SELECT digest {staged})"
        )
        return int(self._file.run(query)[0][0])

    def first_keys(self, kind: str, count: int) -> list[bytes]:
        """`kind` is "missing" or "extra"."""
        condition = {"missing": "wanted > different", "extra": "unwanted > different"}[kind]
        query = (
            f"SELECT key FROM differences WHERE {condition} AND key IS NOT NULL "
            "ORDER BY coalesce(sent_id, held_id) LIMIT ?"
        )
        return [key for (key,) in self._file.run(query, count)]

    def first_pairs(self, count: int) -> list[tuple[bytes, bytes, JsonObject]]:
        """Of rows that differ: the key, the body sent, and the row. Needs `keeps_rows`."""
        pairs = self._file.run(
            "SELECT staged.key, staged.body, held.body FROM differences "
            "JOIN staged ON staged.rowid = sent_id JOIN held ON held.rowid = held_id "
            "WHERE different ORDER BY sent_id LIMIT ?",
            count,
        )
        return [(key, body, msgspec.json.decode(row)) for key, body, row in pairs]
