"""`load`: store the rows of a file, or of a Python program."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Literal

from connector_kit.catalog import Stream, WriteMode
from connector_kit.errors import ConfigError, quoted
from connector_kit.output import Output
from destination_ingress.report.summary import Summary
from destination_ingress.runs.config import Config
from destination_ingress.runs.run import Run
from destination_ingress.runs.stored_types import fit_to_stored_types
from destination_ingress.runs.verify import compare, verifier_for
from destination_ingress.sources.base import Reading, Source
from destination_ingress.sources.files.base import FileOptions, FileTable, Findings
from destination_ingress.sources.files.opening import label
from destination_ingress.sources.files.reading import open_table
from destination_ingress.sources.rows import table_of
from destination_ingress.sources.tables import Table

_COLUMNS_SHOWN = 40


@dataclass(frozen=True, kw_only=True)
class LoadRequest:
    file: str
    options: FileOptions
    table: str
    mode: WriteMode
    verify: bool = False


class TableSource(Source):
    def __init__(
        self,
        table: Table,
        name: str,
        key: Sequence[str],
        mode: WriteMode,
        origin: Literal["file", "rows"],
    ) -> None:
        self.table = table
        self.streams = [replace(table.stream(name, key, mode), origin=origin, is_key_chosen=True)]

    def read(self, state: str | None = None) -> Reading:
        return self.table.feed(self.streams[0])


def load_rows(run: Run, rows: Any, table: str, key: Sequence[str], mode: WriteMode) -> Summary:
    source = TableSource(table_of(rows), table, key, mode, "rows")
    run.plan(source.streams)
    return run.write(source.read())


def load_file(run: Run, request: LoadRequest) -> Summary:
    output = run.output
    output.if_stopped = "Nothing was written."
    with ExitStack() as stack:
        table, findings = _read(request, output, stack)
        _refuse_a_hidden_column_twice(findings, request.table, run.config)
        source = TableSource(table, request.table, request.options.key, request.mode, "file")
        (stream,) = source.streams
        run.plan(source.streams)
        source.table = fit_to_stored_types(table, stream, run, chosen=request.options.types)
        output.info(_intention(stream, table.row_count))
        verifier = verifier_for(run) if request.verify else None
        output.if_stopped = "Not all of the file is stored."
        try:
            summary = run.write(source.read(), verifier=verifier)
        except BaseException:
            _warn_of_appended_rows(run, stream)
            raise
    if verifier:
        compare(run, verifier, [] if stream.replaces_rows else [stream])
    return summary


def _read(request: LoadRequest, output: Output, stack: ExitStack) -> tuple[FileTable, Findings]:

    findings = Findings()
    with output.working_on(f"Checking {label(request.file)}"):
        table = open_table(request.file, request.options, findings, stack)
    output.info(f"Read {label(request.file)}: {', '.join(filter(None, findings.form))}.")
    if listed := [f"{quoted(name)} {table.type_of(name)}".strip() for name in table.columns or ()]:
        more = f", and {len(listed) - _COLUMNS_SHOWN} more" * (len(listed) > _COLUMNS_SHOWN)
        output.info(f"Columns: {', '.join(listed[:_COLUMNS_SHOWN])}{more}.")
    for note in findings.notes:
        output.info(note)
    for warning in findings.warnings:
        output.warn(warning)
    return table, findings


def _refuse_a_hidden_column_twice(findings: Findings, stream: str, config: Config) -> None:
    """The second column gets another name, which the rule that hides the first would miss."""
    if config.target.type != "convex":
        return
    entries = [entry for entry in config.target.streams if entry.stream == stream]
    hides = {rule.source: rule.hides for entry in entries for rule in entry.fields}
    for name, written in findings.repeated.items():
        if hides.get(written) and name not in hides:
            raise ConfigError(
                f"The config omits or hashes {quoted(written)}, but the file has another column of "
                f"that name, which is read as {quoted(name)}. Give that one an entry too."
            )


def _intention(stream: Stream, row_count: int) -> str:
    rows = f"{row_count:,} row{'s' * (row_count != 1)}"
    key = " and ".join(quoted(".".join(path)) for path in stream.key)
    verb = {"append": "append", "append_dedup": "upsert", "overwrite": "overwrite"}[stream.mode]
    return f"To {verb}: {rows}{f', matched on {key}' if key and verb != 'append' else ''}."


def _warn_of_appended_rows(run: Run, stream: Stream) -> None:
    # Backfill gives every record a key.
    would_repeat = stream.mode == "append" and run.config.target.type != "backfill"
    if would_repeat and not run.config.dry_run and run.report.tallies[stream].stored:
        run.output.warn(
            "Some rows were appended before the failure, and another run would append them "
            "again. With --key it would match them instead."
        )
