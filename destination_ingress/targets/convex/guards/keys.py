"""Whether this run's keys can match the stored ones. If not, every row would be there twice."""

import json
from collections.abc import Collection, Sequence
from hashlib import pbkdf2_hmac
from typing import Any

from connector_kit.catalog import KeyPaths
from connector_kit.errors import ConfigError
from destination_ingress.records.paths import field_label
from destination_ingress.report.findings import key_text
from destination_ingress.targets.convex.own_tables.tables import TableRecord
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import TablePlan

_TEXTS = {"text", "numeric text", "hash"}
# One value can come as either. Keys of other kinds are other keys, as 7 and "A-7" are.
_TWINS = {"number", "numeric text", "int64"}
# What each conversion leaves as it was.
_UNCHANGED_BY = {None: None, "string": _TEXTS, "number": {"number"}}


def conversions(plan: TablePlan) -> tuple[str | None, ...]:
    ids = {each.path: f"an id of {each.table}" for each in plan.references}
    parts = zip(plan.key, plan.incoming_key, strict=True)
    return tuple(ids.get(stored) or plan.root.along(path)[-1].conversion for stored, path in parts)


def fingerprint(plan: TablePlan, options: PlanOptions) -> str | None:
    """Slow to compute and salted, so that whoever reads it cannot cheaply guess the secret."""
    if not (options.hash_key and "hash" in conversions(plan)):
        return None
    secret = options.hash_key.get_secret_value().encode("utf-8", "surrogatepass")
    return pbkdf2_hmac("sha256", secret, plan.table.encode(), 20_000, 8).hex()


def planned_change(plan: TablePlan, hash_key: str | None, record: TableRecord) -> str | None:
    """How the key differs from the table's, by the config. `hash_key` is its `fingerprint`."""
    if not (record.key and plan.key):
        return None
    if sorted(record.key) != sorted(plan.key):
        return f"its key is {key_label(record.key)}, and this run's is {key_label(plan.key)}"
    for path, new in zip(plan.key, conversions(plan), strict=True):
        part = record.key.index(path)
        old, kinds = record.key_conversions[part], set(record.key_types[part])
        # Whether dropping a cast changes the values shows only when the records come.
        is_plain = old in _UNCHANGED_BY and new in _UNCHANGED_BY
        if old != new and not (is_plain and kinds <= (_UNCHANGED_BY[new] or kinds)):
            return f"its key {field_label(path)} is stored {_as(old)}, and now would be {_as(new)}"
    if record.hash_key != hash_key:
        return f"its key {key_label(plan.key)} was hashed under another hash_key than this run's"
    return None


def change_of_kind(
    key: KeyPaths, stored: Sequence[Collection[str]], sent: Sequence[Collection[str]]
) -> str | None:
    """How the key's values differ from the table's. Both lists follow the order of `key`."""
    for path, old, new in zip(key, map(set, stored), map(set, sent), strict=True):
        for kind in sorted(new - old):
            rivals = _TWINS & old if kind in _TWINS else set()
            if "hash" in old ^ new and old.isdisjoint(new):
                rivals = old
            if rivals:
                return (
                    f"its key {field_label(path)} holds {_noun(min(rivals))}, and this run sends "
                    f"{_noun(kind)}"
                )
    return None


def refusal(plan: TablePlan, change: str) -> ConfigError:
    return ConfigError(
        f'Table "{plan.table}" is untouched, because {change}, so no stored row would match and '
        'each would be there twice. Give the key its old name and type, with "target" and "as" in '
        "the option streams. To change it, overwrite or refresh the table."
    )


def held_twice(plan: TablePlan, key: bytes) -> ConfigError:
    return ConfigError(
        f'Table "{plan.table}" is untouched, because it holds the key {key_text(shown(key, plan))} '
        "twice, and Convex cannot tell which row to update. Remove the rows that repeat a key, or "
        "overwrite or refresh the table with --take-over."
    )


def cannot_be_indexed(plan: TablePlan) -> ConfigError:
    return ConfigError(
        f'Table "{plan.table}" is untouched, because its rows have the key under the name '
        f"{key_label(plan.unindexable_key)}, which Convex cannot index. Give that field a target "
        "of only letters, digits and _ in the option streams, and overwrite or refresh the table."
    )


def key_label(key: KeyPaths) -> str:
    return ", ".join(map(field_label, key))


def shown(key: bytes, plan: TablePlan) -> list[Any]:
    """The id 7 as the source wrote it, and not as the float 7.0 that Convex holds.

    A hashed part is not shown, since a row from before it was hashed holds the value itself.
    """
    parts: list[Any] = json.loads(
        key, parse_float=lambda text: int(text[:-2]) if text.endswith(".0") else float(text)
    )
    hidden = [plan.root.hides(path) for path in plan.declared_key]
    return [
        "(hidden)" if is_hidden else part for part, is_hidden in zip(parts, hidden, strict=True)
    ]


def _as(conversion: str | None) -> str:
    return f'as "{conversion}"' if conversion else "as it comes"


def _noun(kind: str) -> str:
    return {"number": "a number", "numeric text": "text", "hash": "a hash"}.get(kind, kind)
