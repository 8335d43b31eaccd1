"""A stream's records against its table's rows. It sorts on disk, so memory stays flat."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from destination_ingress.targets.convex.modes.documents import (
    Document,
    as_exported,
    canonical,
    key_of,
)
from destination_ingress.targets.convex.modes.sent import Sent

# Equal documents cancel out, which leaves `surplus` too many on the source's side, or too few.
_UNMATCHED = """
    SELECT key, sum(side) AS surplus, max(sent_id) AS sent_id, max(held_id) AS held_id FROM (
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


class Differences(NamedTuple):
    missing: int  # Sent, and not in the table.
    extra: int  # In the table, and not sent.
    different: int  # On both sides under one key, with other contents.


class Comparison:
    """One at a time: it uses the spool's tables `held` and `differences`."""

    def __init__(self, sent: Sent, rows: Iterable[list[bytes]], *, keeps_rows: bool) -> None:
        self.held = 0
        self.keyless = 0  # Rows that lack a part of the key.
        self.unmatched_ids = _UNMATCHED_IDS.format(sent=sent.rows)  # A query, for `Sent.payloads`.
        self._sent = sent
        self._spool = spool = sent.spool
        spool.run("DROP TABLE IF EXISTS held")
        spool.run("DROP TABLE IF EXISTS differences")
        spool.run("CREATE TABLE held (key BLOB, digest BLOB, body BLOB)")
        for page in rows:
            documents = as_exported(page)
            keys = [key_of(document, sent.key) for document in documents]
            bodies = map(canonical, documents) if keeps_rows else [None] * len(page)
            spool.run_many(
                "INSERT INTO held VALUES (?, ?, ?)",
                zip(keys, sent.digests(documents), bodies, strict=True),
            )
            self.held += len(page)
            self.keyless += keys.count(None)
        spool.run(_DIFFERENCES.format(unmatched=_UNMATCHED.format(sent=sent.rows)))
        ((missing, extra, different),) = spool.run(
            "SELECT total(wanted - different), total(unwanted - different), total(different) "
            "FROM differences"
        )
        self.differences = Differences(int(missing), int(extra), int(different))

    def has_duplicate_keys(self) -> bool:
        return bool(self._spool.run("SELECT 1 FROM held GROUP BY key HAVING count(*) > 1 LIMIT 1"))

    def extra_under_sent_keys(self) -> int:
        """Rows that a delete should have removed, and second rows of a key."""
        ((count,),) = self._spool.run(
            "SELECT total(unwanted - different) FROM differences "
            "WHERE key IN (SELECT key FROM sent WHERE stream = ?)",
            self._sent.number,
        )
        return int(count)

    def first_keys(self, kind: str, count: int) -> list[bytes]:
        """`kind` is "missing" or "extra"."""
        condition = {"missing": "wanted > different", "extra": "unwanted > different"}[kind]
        query = (
            f"SELECT key FROM differences WHERE {condition} AND key IS NOT NULL "
            "ORDER BY coalesce(sent_id, held_id) LIMIT ?"
        )
        return [key for (key,) in self._spool.run(query, count)]

    def first_pairs(self, count: int) -> list[tuple[bytes, bytes, Document]]:
        """Of rows that differ: the key, the body sent, and the row. Needs `keeps_rows`."""
        pairs = self._spool.run(
            "SELECT sent.key, sent.body, held.body FROM differences "
            "JOIN sent ON sent.rowid = sent_id JOIN held ON held.rowid = held_id "
            "WHERE different ORDER BY sent_id LIMIT ?",
            count,
        )
        return [(key, body, msgspec.json.decode(row)) for key, body, row in pairs]
