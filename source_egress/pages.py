"""One page of an export. Documents stay the bytes that the server sent, so no value can change."""

from collections import defaultdict
from dataclasses import dataclass

import msgspec
from msgspec import Raw

from connector_kit.catalog import StreamId
from source_egress.state import Changes, Position, Snapshot
from source_egress.values import plain


class Header(msgspec.Struct, gc=False):
    """The few fields of a document that we have to understand."""

    ts: int = msgspec.field(name="_ts")
    table: str | None = msgspec.field(name="_table", default=None)  # Not sent in 2023.
    component: str = msgspec.field(name="_component", default="")
    deleted: bool | None = msgspec.field(name="_deleted", default=None)  # Only on changes.


Document = tuple[Header, Raw]


@dataclass(frozen=True, kw_only=True)
class Page:
    # By the table that each names, since servers have ignored the filter in the request.
    documents: dict[StreamId, list[Document]]
    reached: Position  # Once the page is written.
    has_more: bool
    size: int  # In bytes.


class _SnapshotReply(msgspec.Struct, rename="camel"):
    values: list[Raw]
    has_more: bool
    snapshot: int
    cursor: str | int | None = None


class _ChangesReply(msgspec.Struct, rename="camel"):
    values: list[Raw]
    has_more: bool
    cursor: int


_decode_header = msgspec.json.Decoder(Header).decode


def snapshot_page(body: bytes, table: StreamId, *, encoded: bool) -> Page:
    """Raises `ValueError` or `msgspec.DecodeError` if the body is no such page."""
    reply = msgspec.json.decode(_on_one_line(body), type=_SnapshotReply)
    cursor = None if reply.cursor is None else str(reply.cursor)
    return Page(
        documents=_by_table(reply.values, table, encoded and b'"$' in body),
        reached=Snapshot(reply.snapshot, cursor) if reply.has_more else Changes(reply.snapshot),
        has_more=reply.has_more,
        size=len(body),
    )


def changes_page(body: bytes, only_table: StreamId | None, *, encoded: bool) -> Page:
    """Raises `ValueError` or `msgspec.DecodeError` if the body is no such page."""
    reply = msgspec.json.decode(_on_one_line(body), type=_ChangesReply)
    return Page(
        documents=_by_table(reply.values, only_table, encoded and b'"$' in body),
        reached=Changes(reply.cursor),
        has_more=reply.has_more,
        size=len(body),
    )


def _on_one_line(body: bytes) -> bytes:
    """A line break would split a record. In JSON it can only be space between tokens."""
    end = body.rfind(b"}")
    if body.find(b"\n", 0, end) < 0 and body.find(b"\r", 0, end) < 0:
        return body
    return body.replace(b"\n", b" ").replace(b"\r", b" ")


def _by_table(
    values: list[Raw], asked_for: StreamId | None, encoded: bool
) -> dict[StreamId, list[Document]]:
    documents: dict[StreamId, list[Document]] = defaultdict(list)
    for raw in values:
        if encoded:
            raw = Raw(msgspec.json.encode(plain(msgspec.json.decode(raw))))
        str(raw, "utf-8")  # msgspec does not check the text of the fields that it skips.
        header = _decode_header(raw)
        table = (header.component or None, header.table) if header.table else asked_for
        if table is None:
            raise ValueError("A change names no table.")
        documents[table].append((header, raw))
    return documents
