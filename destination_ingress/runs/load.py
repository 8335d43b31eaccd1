"""`load`: store the rows of files, or of a Python program."""

import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, quoted
from connector_kit.output import Output
from destination_ingress.records.columns import ColumnType, Expected
from destination_ingress.report.summary import Summary
from destination_ingress.runs.run import Run
from destination_ingress.runs.verify import compare, verifier_for
from destination_ingress.sources.files.base import MAX_COLUMNS, FileOptions, Findings
from destination_ingress.sources.files.joining import clashing_columns, joined
from destination_ingress.sources.files.locations import Location, by_table, locate
from destination_ingress.sources.files.reading import read_file
from destination_ingress.sources.files.working_copy import WorkingCopy
from destination_ingress.sources.rows import table_of
from destination_ingress.sources.tables import InputError, Table, TableSource, type_of, write_mode
from destination_ingress.targets.base import Job
from destination_ingress.targets.convex.plan.options import FieldRule, PlanOptions, StreamOptions
from destination_ingress.targets.convex.settings import ConvexSettings

_COLUMNS_SHOWN = 40
_TEXT = {"type": ["null", "string"]}

AskTarget = Callable[[Stream, Sequence[str]], Mapping[str, Expected]]


@dataclass(frozen=True, kw_only=True)
class LoadRequest:
    paths: Sequence[str]
    table: str | None = None
    keys: Sequence[str] = ()  # FIELD, or TABLE=FIELD.
    mode: str | None = None
    types: Mapping[str | None, ColumnType] = field(default_factory=dict)  # None is every column.
    references: Mapping[str, str] = field(default_factory=dict)  # By FIELD, or TABLE.FIELD.
    options: FileOptions = field(default_factory=FileOptions)
    verify: bool = False


class _Input(NamedTuple):
    stream: Stream
    table: Table
    findings: list[Findings]
    files: list[Location]


def load_rows(
    run: Run,
    rows: Any,
    name: str,
    key: Sequence[str],
    mode: str | None,
    references: Mapping[str, str],
) -> Summary:
    stream = Stream(name=name, mode=write_mode(mode, key), origin="rows", is_key_chosen=True)

    @lru_cache(MAX_COLUMNS)
    def in_milliseconds(column: Any) -> bool:
        expected = run.target.expected_columns(stream, [str(column)]).get(str(column))
        return not (expected and expected.is_binding and expected.type == "text")

    table = table_of(rows, in_milliseconds if _stores_milliseconds(run) else None)
    source = TableSource({table.described(stream, key): table})
    _add_references(run.config.target, name, references)
    run.plan(source.streams, Job(command="load", name="rows from Python"))
    return run.write(source.read())


def load_files(run: Run, request: LoadRequest) -> Summary:
    output = run.output
    with ExitStack() as stack:
        options = replace(request.options, dates_in_milliseconds=_stores_milliseconds(run))
        inputs = _read(
            replace(request, options=options), output, run.target.expected_columns, stack
        )
        for each in inputs:
            _refuse_before_planning(run, each)
        for name, references in _references_by_table(request.references, inputs).items():
            _add_references(run.config.target, name, references)
        source = TableSource({each.stream: each.table for each in inputs})
        run.plan(source.streams, _job(source, inputs))
        for each in inputs:
            output.info(_intention(each, is_one_of_many=len(inputs) > 1))
        verifier = verifier_for(run) if request.verify else None
        output.if_stopped = "Not all of the file is stored."
        summary = run.write(source.read(), verifier=verifier)
    if verifier:
        compare(run, verifier, [stream for stream in source.streams if not stream.replaces_rows])
    return summary


def file_streams(request: LoadRequest, options: PlanOptions, output: Output) -> list[Stream]:
    """As a load into new tables would find them. Their references are added to `options`."""
    with ExitStack() as stack:
        inputs = _read(request, output, lambda *_: {}, stack)
    for name, references in _references_by_table(request.references, inputs).items():
        _add_references(options, name, references)
    for each in inputs:
        for schema in (each.table.columns or {}).values():
            schema |= _TEXT if type_of(schema) == "empty" else {}
    return [each.stream for each in inputs]


def _read(request: LoadRequest, output: Output, ask: AskTarget, stack: ExitStack) -> list[_Input]:
    """Every file is checked before any table is written."""
    groups = by_table(locate(request.paths), request.table)
    locations = [location for group in groups.values() for location in group]
    files = {n: each.label for n, each in enumerate(locations)} if len(locations) > 1 else {}
    keys, copy, inputs = _keys_by_table(request.keys, list(groups)), WorkingCopy(stack), []
    numbers = iter(range(len(locations)))
    for name, group in groups.items():
        mode = write_mode(request.mode, keys[name])
        stream = Stream(name=name, mode=mode, origin="file", is_key_chosen=True, files=files)
        reader = _TableReader(replace(stream, key=tuple((k,) for k in keys[name])), request, ask)
        tables, findings = reader.read(group, output, copy)
        table = joined({next(numbers): table for table in tables})
        inputs.append(_Input(table.described(stream, keys[name]), table, findings, group))
    typed = [each.table for each in inputs if each.table.columns]
    for column in request.types.keys() - {None}:
        if typed and not any(column in table.names for table in typed):
            raise typed[0].no_such_column("--type", str(column))
    return inputs


class _TableReader:
    """The files of one table, each column held to what the user or the target says of it."""

    def __init__(self, stream: Stream, request: LoadRequest, ask: AskTarget) -> None:
        self._stream, self._types, self._ask = stream, request.types, ask
        self._references = set(request.references)
        key = [name for (name,) in stream.key]
        self._options = replace(request.options, key=key, expected=self._binding)
        self._expected: dict[str, Expected] = {}
        self._listed: list[str] = []

    def read(
        self, locations: list[Location], output: Output, copy: WorkingCopy
    ) -> tuple[list[Table], list[Findings]]:
        def read_one(location: Location) -> tuple[Table, Findings]:
            findings = Findings()
            with output.working_on(f"Checking {location.label}"):
                return read_file(location, self._options, findings, copy), findings

        results = list(map(read_one, locations))
        if clashing := clashing_columns([table for table, _ in results]):
            self._expected |= dict.fromkeys(clashing, Expected("text", "another file"))
            for index, (table, _) in enumerate(results):
                if any(table.type_of(name) not in ("text", "empty", "") for name in clashing):
                    results[index] = read_one(locations[index])
        for location, (table, findings) in zip(locations, results, strict=True):
            self._tell(location, table, findings, output)
        return [table for table, _ in results], [findings for _, findings in results]

    def _binding(self, names: Sequence[str]) -> dict[str, Expected]:
        chosen = {n: Expected(t) for n in names if (t := self._types.get(n, self._types.get(None)))}
        if unasked := [name for name in names if name not in chosen]:
            said = self._ask(self._stream, unasked)
            binding = {name: each for name, each in said.items() if each.is_binding}
            linked = [n for n in unasked if {n, f"{self._stream.name}.{n}"} & self._references]
            as_text = dict.fromkeys(linked, Expected("text", "--ref"))
            self._expected = {**said, **as_text, **binding, **self._expected}
        return {n: e for n in names if (e := self._expected.get(n)) and e.is_binding} | chosen

    def _tell(self, location: Location, table: Table, findings: Findings, output: Output) -> None:
        output.info(f"Read {location.label}: {', '.join(findings.form)}.")
        listed = [
            (table.type_of(name) if table.hides_names else f"{quoted(name)} {table.type_of(name)}")
            for name in table.columns or ()
        ]
        if listed and listed != self._listed:  # A table's files mostly agree.
            self._listed = listed
            more = f", and {len(listed) - _COLUMNS_SHOWN} more" * (len(listed) > _COLUMNS_SHOWN)
            output.info(f"Columns: {', '.join(map(str.strip, listed[:_COLUMNS_SHOWN]))}{more}.")
        for note in findings.notes:
            output.info(note)
        for warning in findings.warnings:
            output.warn(warning)
        if self._types and not table.columns:
            output.warn('JSON keeps its types despite --type. Use "as" in the option streams.')
        for name, expected in self._expected.items():
            is_date = "format" in (table.columns or {}).get(name, {})  # It may become a number.
            kind = table.type_of(name)
            if not (expected.is_binding or is_date or kind in (expected.type, "empty", "")):
                output.warn(
                    f"The column {quoted(name)} is {kind} in this file, but the table holds "
                    f"{expected.type}s there, so it will hold both. Mend the cell that is no "
                    f"{expected.type}, or load all the rows again with --mode overwrite."
                )


def _keys_by_table(keys: Sequence[str], tables: list[str]) -> dict[str, list[str]]:
    """A table's own `TABLE=FIELD`s, or else the bare ones."""
    own, shared = defaultdict(list), []
    for key in keys:
        table, _, name = key.partition("=")
        if name and table in tables:
            own[table].append(name)
        else:
            shared.append(key)
    return {table: own[table] or shared for table in tables}


def _references_by_table(
    references: Mapping[str, str], inputs: list[_Input]
) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for given, parent in references.items():
        owners = [(each, given) for each in inputs if given in each.table.names]
        for each in inputs if not owners else ():
            name = given.removeprefix(f"{each.stream.name}.")
            # A later row of a JSON file may have the field, and a path leads into a column.
            may_have_it = not each.table.columns or name.partition(".")[0] in each.table.names
            if name != given or (len(inputs) == 1 and may_have_it):
                owners.append((each, name))
        if not owners:
            raise inputs[-1].table.no_such_column("--ref", given)
        for each, name in owners:
            found[each.stream.name][name] = parent
    return found


def _add_references(settings: object, stream: str, references: Mapping[str, str]) -> None:
    """They are short for entries of the option streams."""
    if references and not isinstance(settings, PlanOptions):
        raise ConfigError("Only a Convex table can hold references, so leave them out.")
    for name, parent in references.items():
        assert isinstance(settings, PlanOptions)
        entries = [entry for entry in settings.streams if entry.stream == stream]
        places = [
            (e.fields, i) for e in entries for i, r in enumerate(e.fields) if r.source == name
        ]
        for rules, index in places:
            rules[index] = rules[index].model_copy(update={"references": parent})
        if not places:
            rule = FieldRule.model_construct(source=name, references=parent)
            settings.streams.append(StreamOptions.model_construct(stream=stream, fields=[rule]))


def _stores_milliseconds(run: Run) -> bool:
    settings = run.config.target
    return isinstance(settings, ConvexSettings) and settings.timestamps == "epoch_ms"


def _refuse_before_planning(run: Run, loaded: _Input) -> None:
    stream, table, findings, _ = loaded
    if table.invalid and run.config.on_invalid_record == "fail" and not run.config.dry_run:
        position, cause = next(iter(table.invalid.items()))
        raise InputError(
            f"Nothing was stored, because the row on {stream.line(position)} is invalid: "
            f'{cause.message}. Mend it, or set on_invalid_record to "continue".'
        )
    if stream.replaces_rows and any(each.is_one_object for each in findings):
        raise InputError(
            f"A file of stream {stream.label} is one JSON object, as an error message is, so it "
            "replaces no table. Check the export. If it is the only row, give --format json."
        )
    # A repeated column gets another name, which the rule that hides the first would miss.
    settings = run.config.target
    entries = settings.streams if isinstance(settings, ConvexSettings) else []
    hides = {r.source: r.hides for e in entries if e.stream == stream.name for r in e.fields}
    for name, written in (pair for each in findings for pair in each.repeated.items()):
        if hides.get(written) and name not in hides:
            raise ConfigError(
                f"The config omits or hashes {quoted(written)}, but the file has another column of "
                f"that name, which is read as {quoted(name)}. Give that one an entry too."
            )


def _intention(loaded: _Input, *, is_one_of_many: bool) -> str:
    stream, count = loaded.stream, loaded.table.row_count
    rows = f"{count:,} row{'s' * (count != 1)}" + f" of {stream.label}" * is_one_of_many
    key = " and ".join(quoted(".".join(path)) for path in stream.key)
    verb = {"append": "append", "append_dedup": "upsert", "overwrite": "overwrite"}[stream.mode]
    return f"To {verb}: {rows}{f', matched on {key}' if key and verb != 'append' else ''}."


def _job(source: TableSource, inputs: list[_Input]) -> Job:
    """An append is known by its files' names, and by its rows if they have moved."""

    def name_of(file: Location) -> str:
        return os.path.abspath(file.address) if file.scheme == "file" and file.name else file.label

    appended = [each for each in inputs if each.stream.mode == "append"]
    named = {a.stream: ([*map(name_of, a.files)], source.fingerprint(a.stream)) for a in appended}
    return Job(command="load", name="files", inputs=named)
