"""The names that a table's fields have been given, in earlier runs and in this one."""

import json
from collections.abc import Collection, Iterable, Mapping

from destination_ingress.records.paths import FieldPath
from destination_ingress.targets.convex.plan.naming import slug

# Of JSON. An object that is keyed by ids has no end of names, so nested ones get only a share.
_ROOM = 200_000
_NESTED_ROOM = 100_000
_LONGEST_ENTRY = 20_000


class StoredNames:
    """By the path of an object in the source's records. No two of its fields share a name."""

    def __init__(self, text: str | None = None) -> None:
        """`text` is what `as_json` gave."""
        self._stored: dict[FieldPath, dict[str, str]] = {}
        self._owners: dict[FieldPath, dict[str, str]] = {}
        self._size = 0
        self._text = ""  # Empty when it is out of date.
        for *path, name, stored in json.loads(text or "[]"):
            self.keep(tuple(path), name, stored, is_needed=True)

    def as_json(self) -> str:
        """Each entry is a field's path in the source, and then its stored name."""
        if not self._text:
            objects = self._stored.items()
            entries = [[*path, *pair] for path, names in objects for pair in names.items()]
            self._text = json.dumps(sorted(entries))
        return self._text

    def at(self, path: FieldPath) -> Mapping[str, str]:
        return self._stored.get(path, {})

    def owners_at(self, path: FieldPath) -> Mapping[str, str]:
        return self._owners.get(path, {})

    def within(self, path: FieldPath) -> Iterable[tuple[str, str]]:
        for each, names in self._stored.items():
            if each[: len(path)] == path:
                yield from names.items()

    def keep(self, path: FieldPath, name: str, stored: str, *, is_needed: bool = False) -> bool:
        """Whether there was room. A field that had this stored name loses it."""
        if self.at(path).get(name) == stored:
            return True
        size = len(json.dumps([*path, name, stored]))
        is_full = self._size > (_NESTED_ROOM if path else _ROOM)
        if (is_full or size > _LONGEST_ENTRY) and not is_needed:
            return False
        self.forget(path, name)
        if (owner := self.owners_at(path).get(stored)) is not None:
            self.forget(path, owner)
        self._stored.setdefault(path, {})[name] = stored
        self._owners.setdefault(path, {})[stored] = name
        self._size += size
        self._text = ""
        return True

    def forget(self, path: FieldPath, name: str) -> None:
        if name in self.at(path):
            del self._owners[path][self._stored[path].pop(name)]
            self._text = ""

    def forget_unchanged(self, *, but: Collection[str]) -> None:
        """Those that are no identifiers."""
        for path, names in self._stored.items():
            for name in [name for name, stored in names.items() if stored == name != slug(name)]:
                if path or name not in but:
                    self.forget(path, name)
