"""What the option `streams` says about each stream, held against the catalog."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, NamedTuple

from connector_kit.catalog import KeyPaths, Stream, stream_label
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records.paths import ITEMS, FieldPath, spellings
from destination_ingress.records.schemas import (
    Schema,
    alternatives,
    items_of,
    kinds_of,
    properties_of,
)
from destination_ingress.targets.convex.plan.options import FieldRule, StreamOptions

Warn = Callable[[str], None]
Defer = Callable[[ConfigError], None]
_LEAK = "A slip here would store what is meant to be hidden, so correct the entry or remove it."


@dataclass(frozen=True)
class Choices:
    table: str | None = None
    key: KeyPaths = ()
    rules: dict[str, FieldRule] = field(default_factory=dict)  # By a path with dots.
    unlisted: frozenset[str] = frozenset()  # The paths of rules that the catalog cannot confirm.
    is_partial: bool = False


class _Found(NamedTuple):
    path: FieldPath
    is_certain: bool = True  # False if it leads to where the schema lists nothing.
    is_lacking: bool = False
    nearest: str | None = None


def choices_by_stream(
    streams: list[Stream], entries: list[StreamOptions], warn: Warn, defer: Defer | None
) -> dict[Stream, Choices]:
    """`defer` gets the error for a lacking stream with hidden fields, which is else raised."""
    named = defaultdict(list)
    for stream in streams:
        named[stream.name].append(stream)
    matched = defaultdict(list)
    # An entry with a namespace comes first, and so wins over one without.
    for entry in sorted(entries, key=lambda entry: entry.namespace is None):
        matches = [s for s in named.get(entry.stream, ()) if entry.namespace in (None, s.namespace)]
        if not matches:
            problem = _lacking_stream(entry, streams)
            if not any(rule.hides for rule in entry.fields):
                warn(f"{problem} The entry has no effect.")
            elif defer:
                defer(ConfigError(f"{problem} {_LEAK}"))
            else:
                raise ConfigError(f"{problem} {_LEAK}")
        for stream in matches:
            matched[stream].append(entry)
    return {stream: _choices(stream, found, warn) for stream, found in matched.items()}


def _lacking_stream(entry: StreamOptions, streams: list[Stream]) -> str:
    labels = {s.full_name: s.label for s in streams}
    labels |= {s.name: s.label for s in streams}
    nearest = _nearest(entry.stream, labels)
    return (
        f"The option streams names stream {stream_label((entry.namespace, entry.stream))}, which "
        f"the catalog lacks.{f' The nearest is {labels[nearest]}.' if nearest else ''}"
    )


def _choices(stream: Stream, entries: list[StreamOptions], warn: Warn) -> Choices:
    if len({e.table for e in entries if e.table and e.namespace == entries[0].namespace}) > 1:
        raise ConfigError(f"The option streams gives stream {stream.label} two tables. Keep one.")
    rules: dict[str, FieldRule] = {}
    unlisted: frozenset[str] = frozenset()
    for rule in (rule for entry in entries for rule in entry.fields):
        found = _check(stream, rule.source, warn, hides=rule.hides)
        path = ".".join(found.path)
        unlisted |= set() if found.is_certain else {path}
        if rules.setdefault(path, rule) != rule:
            raise ConfigError(
                f"The option streams has two entries for field {quoted(path)} of stream "
                f'{stream.label}. Make them one, which can have both "target" and "as".'
            )
    names = next((entry.key for entry in entries if entry.key), [])
    key = tuple(dict.fromkeys(_check(stream, name, warn, hides=False).path for name in names))
    if key and (own := stream.key or stream.source_defined_key) and own != key:
        warn(f"Stream {stream.label} has a primary key, so the one in streams is not used.")
    table = next((entry.table for entry in entries if entry.table), None)
    return Choices(table, key, rules, unlisted, any(entry.partial_records for entry in entries))


def _check(stream: Stream, text: str, warn: Warn, *, hides: bool) -> _Found:
    found = _find(text, [stream.schema])
    subject = f"The option streams names field {quoted(text)} of stream {stream.label}"
    if found.is_lacking:
        hint = f" The nearest is {quoted(found.nearest)}." if found.nearest else ""
        problem = f"{subject}, which the catalog lacks.{hint}"
        if hides:
            raise ConfigError(
                f"{problem} {_LEAK} To keep out a column that is not in the catalog, set "
                'unlisted_fields to "drop".'
            )
        warn(problem)
    elif hides and not found.is_certain and "*" in text.replace("[*]", ".*").split("."):
        raise ConfigError(
            f"{subject}, but * is no wildcard. A path leads through an array by itself, as in "
            '"lines.sku". An object whose names vary can only be omitted or hashed whole.'
        )
    return found


def _find(text: str, schemas: list[Any]) -> _Found:
    """A name with a dot in it wins over a nested path. A path leads through arrays."""
    here = _through_arrays(schemas)
    listed = properties_of(here)
    if not listed:
        may_be_an_object = not here or bool(kinds_of(here) & {"object", None})
        may_be_an_object |= "array" in kinds_of(here) and not items_of(here)
        plain = text.replace(f"{ITEMS}.", ".")  # Our messages mark a path through an array so.
        return _Found((plain,), is_certain=False, is_lacking=not may_be_an_object)
    names = spellings(listed)
    if text in names:
        return _Found((names[text],))
    steps = text.split(".")
    for cut in range(len(steps) - 1, 0, -1):
        if name := names.get(".".join(steps[:cut]).removesuffix(ITEMS)):
            inner = _find(".".join(steps[cut:]), listed[name])
            nearest = f"{name}.{inner.nearest}" if inner.nearest else name
            # Where nothing is listed, every further dot is taken as a step.
            path = inner.path if inner.is_certain else tuple(".".join(inner.path).split("."))
            return inner._replace(path=(name, *path), nearest=nearest)
    return _Found((text,), is_lacking=True, nearest=_nearest(text, _paths(listed)))


def _through_arrays(schemas: list[Any]) -> list[Schema]:
    here = list(alternatives(schemas))
    return here + _through_arrays(items_of(here)) if here else []


def _paths(listed: dict[str, list[Any]]) -> Iterable[str]:
    for name, schemas in listed.items():
        yield name
        yield from (f"{name}.{inner}" for inner in _paths(properties_of(_through_arrays(schemas))))


def _nearest(name: str, known: Iterable[str]) -> str | None:
    by_lower_case = {each.lower(): each for each in known}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0)
    return by_lower_case[nearest[0]] if nearest else None
