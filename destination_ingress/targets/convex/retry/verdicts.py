"""Whether a rejected record may be sent again. A doubt keeps it where it is."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress
from enum import Enum
from hashlib import blake2b
from typing import Any, NamedTuple

import msgspec

from connector_kit.output import Output
from destination_ingress.records import Payload, Record, Refused, long_json
from destination_ingress.records.cdc import CDC_PREFIX
from destination_ingress.records.data import key_values, read_key_fields
from destination_ingress.records.identity import key_texts
from destination_ingress.records.json_text import join_members
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.documents import JsonObject, as_stored, digest
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.encode.keys import key_of
from destination_ingress.targets.convex.encode.newest import cursor_order
from destination_ingress.targets.convex.links.resolver import Resolver
from destination_ingress.targets.convex.own_tables.rejected_streams import (
    RejectedStream,
    is_cdc,
    left_out_of,
)
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.retry.entries import Entries, Entry


class Verdict(Enum):
    """The text of those that keep a record completes "3 records stay, as ..."."""

    SEND = "send"
    OUTDATED = "outdated"  # The table holds it by now, or something newer.
    NOT_WHOLE = "fields were left out of them, to hash or omit those"
    UNORDERED = "nothing shows that they are newer than the rows with their keys"
    PERHAPS_DELETED = "the source may have deleted their rows since"
    PERHAPS_OVERWRITTEN = "no --catalog shows that their stream is never overwritten"
    PARTIAL = "they are partial, and a later record of their key may lack some of their fields"
    OF_A_FAILED_OVERWRITE = "they belong to an overwrite that did not finish"


class Version(NamedTuple):
    """A record, as far as it can be converted, or a row."""

    key: bytes | None
    digest: bytes | None
    cursor: Any
    created: float


class Judge:
    """For one table. `history` is None if no run has recorded any.

    A record with no `run` is older than any history, so only a catalog can tell that its stream
    `is_never_overwritten`.
    """

    def __init__(
        self,
        plan: TablePlan,
        entries: Entries,
        history: RejectedStream | None,
        resolver: Resolver | None,
        *,
        is_never_overwritten: bool,
    ) -> None:
        self._is_never_overwritten = is_never_overwritten
        self._resolver = resolver
        self._plan = plan
        self._entries = entries
        self._history = history
        stream, self._cursor = plan.stream, None
        # In a change log an update can set a column back.
        is_in_order = stream.cursor and (not is_cdc(stream) or CDC_PREFIX in stream.cursor[0])
        if is_in_order and plan.root.options.dedup_winner == "newest_cursor":
            self._cursor = plan.root.stored_path(stream.cursor)
        silent = Report(Output(lambda _lines: None), [stream])
        self._encoder = Encoder([plan], silent, by_cursor=False)

    def verdicts(
        self, entries: list[Entry], pages: Iterable[list[bytes]]
    ) -> dict[Entry, tuple[Verdict, list[Entry]]]:
        """For the newest entry of each record, with the entries that share its fate."""
        replaced_by = self._history.replaced_by if self._history else 0
        outdated = {entry for entry in entries if (entry.run or 0) < replaced_by}
        verdicts = {entry: (Verdict.OUTDATED, [entry]) for entry in outdated}
        versions = {entry: self._version(entry) for entry in entries if entry not in outdated}
        rows = self._rows_like(versions.values(), pages) if versions else {}
        for group in self._by_record(versions):
            newest = group[0]
            for entry in group[1:]:
                if cursor_order(versions[entry].cursor, versions[newest].cursor) != -1:
                    newest = entry
            version = versions[newest]
            verdict = self._verdict(newest, version, rows.get(version.key or version.digest, []))
            if self._plan.is_partial and (len(group) > 1 or verdict is Verdict.OUTDATED):
                verdict = Verdict.PARTIAL
            verdicts[newest] = (verdict, group)
        return verdicts

    def _verdict(self, entry: Entry, version: Version, rows: list[Version]) -> Verdict:
        history = self._history if entry.run else None
        if not self._plan.key:
            if rows and rows[-1].created > entry.created:
                rows.pop()  # A run or a retry has stored it since. One row stands for one record.
                return Verdict.OUTDATED
            if entry.replaces_rows and not (history and history.replaced_by == entry.run):
                return Verdict.OF_A_FAILED_OVERWRITE
        elif rows:
            order = self._order(entry, version, rows[0], history)
            if order != 1:
                return Verdict.OUTDATED if order == -1 else Verdict.UNORDERED
        if not (self._plan.key and rows):
            if not (entry.run or self._is_never_overwritten):
                return Verdict.PERHAPS_OVERWRITTEN
            if self._may_be_deleted(entry):
                return Verdict.PERHAPS_DELETED
        return Verdict.SEND if self._is_whole(entry) else Verdict.NOT_WHOLE

    def _order(
        self, entry: Entry, version: Version, row: Version, history: RejectedStream | None
    ) -> int | None:
        """1 if the record is newer than the row, and -1 if the row makes it needless."""
        is_last = history and history.last_run == entry.run and not history.is_written_since
        if version.digest == row.digest and self._is_whole(entry):
            return -1
        if entry.is_only_version and is_last:
            return 1
        if order := cursor_order(version.cursor, row.cursor):
            return order
        return -1 if entry.is_only_version and row.created > entry.created else None

    def _is_whole(self, entry: Entry) -> bool:
        """It is as good as whole if the config still leaves out just what it lacks."""
        text, now = self._entries.text(entry), left_out_of(self._plan)
        then = now if entry.left_out is None else entry.left_out
        if text is None or any(each.startswith("hash:") or each not in now for each in then):
            return False
        # Text that could hold an omitted field further in was replaced by null.
        return not (b"null" in text and any("." in each for each in then))

    def _may_be_deleted(self, entry: Entry) -> bool:
        if self._history and entry.run:
            return self._history.deleted_since >= entry.run
        is_a_change = CDC_PREFIX.encode() in bytes(self._record(entry).data)
        return bool(self._plan.key) and (is_a_change or is_cdc(self._plan.stream))

    def _by_record(self, entries: Iterable[Entry]) -> Iterable[list[Entry]]:
        """By key. Without one, a run that was repeated has rejected the same line again."""
        groups: defaultdict[Hashable, list[Entry]] = defaultdict(list)
        seen: Counter[Hashable] = Counter()
        for entry in entries:
            record, key = self._record(entry), self._plan.incoming_key
            text = blake2b(record.data, digest_size=16).digest()
            # Version 1 does not tell an overwrite, whose lines move from night to night.
            place = (text, entry.position if entry.run else None)
            seen[entry.run_id, place] += 1  # One line can hold equal records.
            identity: Hashable = (place, seen[entry.run_id, place])
            with suppress(Refused):
                identity = (*key_texts(read_key_fields(record, key), key),) if key else identity
            groups[identity].append(entry)
        return groups.values()

    def _record(self, entry: Entry) -> Record:
        text = self._entries.text(entry) or b"null"
        return Record(self._plan.stream, int(entry.position), text, strict=False)

    def _version(self, entry: Entry) -> Version:
        record = self._record(entry)
        if payloads := self._encode(record):
            return self._of_document(as_stored([payloads[0].body])[0], entry.created)
        # It is still invalid, yet its key and cursor can show that it is outdated.
        with suppress(ValueError, RecursionError):
            names = {path[0] for path in (*self._plan.incoming_key, record.stream.cursor) if path}
            members = long_json.members(memoryview(record.data)).items()
            kept = join_members({n: str(text, "utf-8") for n, text in members if n in names})
            part = Record(record.stream, record.position, kept.encode(), strict=False)
            if payloads := self._encode(part):
                document = as_stored([payloads[0].body])[0]
                return self._of_document(document, entry.created)._replace(digest=None)
        return Version(None, None, None, entry.created)

    def _encode(self, record: Record) -> list[Payload]:
        """A reference can be part of the key, and a row holds it as an _id."""
        payloads = self._encoder.encode([record]).payloads
        return self._resolver.resolve(payloads).sifted()[0] if self._resolver else payloads

    def _of_document(self, document: JsonObject, created: float) -> Version:
        ours = ("_id", "_creationTime", self._plan.id_field)
        fields = {name: value for name, value in document.items() if name not in ours}
        cursor = key_values(fields, (self._cursor,))[0] if self._cursor else None
        return Version(key_of(fields, self._plan.key), digest(fields), cursor, created)

    def _rows_like(
        self, versions: Iterable[Version], pages: Iterable[list[bytes]]
    ) -> dict[bytes | None, list[Version]]:
        """By key, or where there is none by content. The oldest comes first."""
        rows: dict[bytes | None, list[Version]] = {v.key or v.digest: [] for v in versions}
        for page in pages:
            for document in map(msgspec.json.decode, page):
                row = self._of_document(document, document["_creationTime"])
                if (name := row.key or row.digest) in rows:
                    rows[name].append(row)
        return {name: sorted(each, key=lambda row: row.created) for name, each in rows.items()}
