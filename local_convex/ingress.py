"""The functions of convex/ingress.ts, as if the app had deployed that file."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.imports.usage import TransactionFull, Usage
from local_convex.names import is_table_name
from local_convex.storage import keys, limits
from local_convex.storage.tablets import Tablet
from local_convex.storage.transaction import StoredDocument, Transaction
from local_convex.values import Document, checked, from_text, to_text, untagged

Function = Callable[[Deployment, Document], Any]
_PLACE = {"table": str, "key": list}


def call(deployment: Deployment, function: Function, tagged_arguments: Any) -> Any:
    arguments = checked(untagged(tagged_arguments))
    limits.measure(arguments)
    try:
        return function(deployment, arguments)
    except TransactionFull:
        raise _thrown("Too many reads or writes in a single function execution.") from None


def _version(_deployment: Deployment, arguments: Document) -> float:
    _check(arguments, {}, {})
    return 1.0


def _find(deployment: Deployment, arguments: Document) -> list[list[str]]:
    _check(arguments, _PLACE | {"index": str, "keys": list}, {})
    with deployment.transaction(read_only=True) as tx:
        table = _Table(tx, arguments)
        return [[row.id for row in table.by_index(key)] for key in arguments["keys"]]


def _write(deployment: Deployment, arguments: Document) -> Any:
    _check(arguments, _PLACE | {"rows": list}, {"index": str, "receipt": dict})
    for row in arguments["rows"]:
        _check(row, {"fields": dict}, {"unset": list, "id": str, "delete": bool})
    with deployment.transaction() as tx:
        table = _Table(tx, arguments)
        if not (receipt := arguments.get("receipt")):
            return [table.write(row) for row in arguments["rows"]]
        _check(receipt, {"id": str, "call": float}, {})
        tablet = tx.tablet_of_id(receipt["id"])
        if not tablet or not (stored := tx.get(tablet, receipt["id"])):
            raise _thrown("TypeError: the receipt is null.")
        last = from_text(stored.body)
        if last["call"] < receipt["call"]:
            last |= {"call": receipt["call"], "outcomes": list(map(table.write, arguments["rows"]))}
            tx.put(tablet, last, tx.validate(tablet, last), stored)
        return last["outcomes"]


class _Table:
    """One call's view of its table."""

    def __init__(self, tx: Transaction, arguments: Document) -> None:
        self._tx = tx
        self._name: str = arguments["table"]
        self._key = [path.split(".") for path in arguments["key"]]
        self._has_index = "index" in arguments
        self._usage = Usage()
        self._inserted: dict[str, str] = {}
        if not is_table_name(self._name):
            raise _thrown(f"{self._name!r} cannot name one of the app's tables.")
        self._tablet = tx.tablet(self._name)
        # Only the import's key index is kept in the file. Any other is built for each call.
        self._scanned: defaultdict[str | None, list[str]] | None = None
        if self._has_index:
            self._require_index(arguments["index"], arguments["key"])
            if self._tablet and self._tablet.key_paths != self._key:
                self._scanned = defaultdict(list)
                for row in tx.scan(self._tablet):
                    self._scanned[keys.index_entry(row, self._key)].append(row["_id"])

    def by_index(self, key: list[Any]) -> list[StoredDocument]:
        if not (tablet := self._tablet):
            return []
        entry = keys.entry_of(key)
        if self._scanned is None:
            rows = self._tx.find(tablet, (entry, entry + " "))
        else:
            ids = [*self._scanned[entry], self._inserted.get(entry, "")]
            rows = [row for id in ids if (row := self._tx.get(tablet, id))][:2]
        self._usage.look_up(tablet.id, entry, [row.size for row in rows])
        return rows

    def write(self, row: Document) -> Document:
        values = (keys.value_at(row["fields"], path) for path in self._key)
        key = [None if value is keys.ABSENT else value for value in values]
        entry = keys.entry_of(key)
        if self._has_index:
            found = self.by_index(key)
        else:
            id = self._inserted.get(entry) or row.get("id", "")
            found = [stored] if self._tablet and (stored := self._tx.get(self._tablet, id)) else []
        if len(found) > 1:
            return {"repeated": True}
        old = found[0] if found else None
        if old and self._tablet:
            self._usage.get(self._tablet.id, old.id, old.size)
            if row.get("delete"):
                self._usage.write(0)
                self._tx.delete(self._tablet, old)
        if row.get("delete"):
            return {}
        self._tablet = self._tablet or self._tx.ensure_tablet(self._name)
        try:
            id = self._put(self._tablet, row, old)
        except ConvexError as error:
            if error.code != "SchemaEnforcementError":
                raise
            return {"refused": to_text(error.message[:300])} | ({"id": old.id} if old else {})
        if key and not old:
            self._inserted[entry] = id
        return {"id": id}

    def _put(self, tablet: Tablet, row: Document, old: StoredDocument | None) -> str:
        if odd := [name for name in row["fields"] if name.startswith("_")]:
            raise _thrown(f"A function cannot set the field {odd[0]!r}.")
        before = from_text(old.body) if old else {}
        kept = {name: value for name, value in before.items() if name not in row.get("unset", ())}
        document = kept | row["fields"] | self._tx.system_fields(tablet, old)
        if not old or old.body != to_text(document):
            size = self._tx.validate(tablet, document)
            self._usage.write(size)
            self._tx.put(tablet, document, size, old)
        return str(document["_id"])

    def _require_index(self, name: str, key: list[str]) -> None:
        declared = self._tx.schema.tables.get(self._name, {}) if self._tx.schema else {}
        fields = {i.get("indexDescriptor"): i["fields"] for i in declared.get("indexes", ())}
        if name not in fields:
            raise _thrown(f"Index {self._name}.{name} not found.")
        if fields[name][: len(key)] != key:
            raise _thrown(f"Index {self._name}.{name} does not begin with {to_text(key)}.")


def _check(value: Any, required: dict[str, type], optional: dict[str, type]) -> None:
    kinds = required | optional
    if not (
        isinstance(value, dict)
        and required.keys() <= value.keys()
        and all(type(item) is kinds.get(name) for name, item in value.items())
    ):
        raise _thrown(f"ArgumentValidationError: expected an object with {', '.join(kinds)}.")


def _thrown(message: str) -> ConvexError:
    return ConvexError("FunctionFailed", message)


FUNCTIONS: dict[str, dict[str, Function]] = {
    "query": {"ingress:version": _version, "ingress:find": _find},
    "mutation": {"ingress:write": _write},
}
