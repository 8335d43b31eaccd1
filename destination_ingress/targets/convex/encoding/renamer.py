"""Applies a table's field names to objects, quickly, and reports each rename."""

from collections.abc import Set
from typing import NamedTuple

from connector_kit.catalog import Stream
from destination_ingress.plan.fields import Fields, is_plain
from destination_ingress.records.paths import FieldPath
from destination_ingress.reporting.report import Report

# Names seen to be plain, so that most objects cost one set operation. Both caches are bounded,
# since objects that are keyed by ids have no end of names.
_plain_names: set[str] = set()
_MAX_PLAIN_NAMES = 20_000
_MAX_SHAPES = 64


class Moves(NamedTuple):
    dropped: list[str]
    renamed: list[tuple[str, str]]


_NO_MOVES = Moves([], [])


class Renamer:
    def __init__(self, stream: Stream, report: Report) -> None:
        self.has_moved_top_fields = False
        self._stream = stream
        self._report = report
        self._shapes: dict[tuple[FieldPath, frozenset[str]], Moves] = {}

    def moves(self, names: Set[str], fields: Fields, path: FieldPath) -> Moves:
        if fields.renamed_key_names:
            unknown = frozenset((names - _plain_names) | (fields.renamed_key_names & names))
        elif names <= _plain_names:
            return _NO_MOVES
        else:
            unknown = frozenset(names - _plain_names)
        return self._shapes.get((path, unknown)) or self._work_out(unknown, fields, path)

    def _work_out(self, names: frozenset[str], fields: Fields, path: FieldPath) -> Moves:
        plain = set(filter(is_plain, names)) - fields.renamed_key_names
        if len(_plain_names) > _MAX_PLAIN_NAMES:
            _plain_names.clear()
        _plain_names.update(plain)
        present = names - plain
        stored = fields.stored_names(present) if present else {}
        moved = {name: stored[name] for name in sorted(present) if stored[name] != name}
        self.has_moved_top_fields |= bool(moved) and not path
        for name, new in moved.items():
            self._report.renamed(self._stream, (*path, name), new)
        moves = Moves(
            dropped=[name for name, new in moved.items() if new is None],
            renamed=[(name, new) for name, new in moved.items() if new is not None],
        )
        if len(self._shapes) >= _MAX_SHAPES:
            self._shapes.clear()
        self._shapes[path, present] = moves
        return moves
