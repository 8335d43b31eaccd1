"""CSV and TSV: parsed and surveyed to the end, then turned into JSON a block at a time."""

import csv
import io
from collections.abc import Iterable, Iterator, Set
from dataclasses import replace
from itertools import chain, islice

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import (
    MAX_ROW_CHARACTERS,
    FileOptions,
    FileTable,
    Findings,
    too_long,
)
from destination_ingress.sources.files.column_types import ColumnReading, ColumnSurvey, decide
from destination_ingress.sources.files.csv_cells import CellReader, Cells
from destination_ingress.sources.files.csv_layout import column_names, detect_layout
from destination_ingress.sources.files.csv_odd_rows import (
    LastCells,
    minding_totals,
    refuse_a_row_of_units,
    without_headers,
)
from destination_ingress.sources.files.decoding import LineTooLong, line_ends, whole_lines
from destination_ingress.sources.files.spool import Spool
from destination_ingress.sources.objects import object_encoder
from destination_ingress.sources.tables import RowBlock, no_such_column

_JSON_TYPES = {"text": "string", "number": "number", "boolean": "boolean"}
_SAMPLE_LINES = 20


def read_csv(
    texts: Iterable[str], options: FileOptions, findings: Findings, spool: Spool, *, is_tsv: bool
) -> FileTable:
    csv.field_size_limit(MAX_ROW_CHARACTERS)
    pieces = whole_lines(texts)
    sample = _sample(pieces, (options.header_line or 0) + _SAMPLE_LINES)
    layout = detect_layout(sample, options, findings, is_tsv=is_tsv)
    names = column_names(layout.header, findings)
    for name in options.types.keys() - {None, *names}:
        raise no_such_column("--type", str(name), names)
    surveys = [
        ColumnSurvey(n, options.types.get(n, options.types.get(None)), is_key=n in options.key)
        for n in names
    ]
    reader = CellReader(layout, options)
    body = "".join(islice(io.StringIO(sample, newline=""), layout.first_line - 1, None))
    row_count = 0
    last_cells = LastCells()
    blocks = reader.read(chain([body], pieces))
    if not options.columns:
        blocks = without_headers(blocks, layout.header, findings)
    for block in minding_totals(blocks, options, findings):
        block = _with_nulls(block, set(options.nulls))
        if not (row_count or options.header_line or options.columns):
            refuse_a_row_of_units(block)
        for survey, column in zip(surveys, block.columns, strict=True):
            survey.observe(column, block.lines)
        spool.add(tuple(block))
        row_count += len(block.lines)
        last_cells.observe(block)
    if row_count and reader.lacks_last_line_end:
        findings.unended_line = last_cells.line
        if names[-1] not in options.types:
            last_cells.refuse_a_cut(names[-1])
    if reader.has_trimmed:
        findings.notes.append("Spaces around unquoted cells are dropped. --keep-spaces keeps them.")
    readings = decide(surveys, layout.delimiter, options.decimal, findings)
    # A separator at the end of each line makes a column with no name and no values.
    kept = [i for i, survey in enumerate(surveys) if layout.header[i] or survey.has_values]
    findings.notes += [
        f"Column {i + 1} has no name, so it is {quoted(names[i])}."
        for i in kept
        if not layout.header[i]
    ]
    table = _table(spool, row_count, {names[i]: (i, readings[i]) for i in kept})
    return replace(table, empty_columns={each.name for each in surveys if not each.has_values})


def _table(spool: Spool, row_count: int, kept: dict[str, tuple[int, ColumnReading]]) -> FileTable:
    """`kept` has each stored column's place in the file, and how it is read."""
    encode = object_encoder(list(kept))

    def read() -> Iterator[RowBlock]:
        for lines, columns in spool:
            yield RowBlock(lines, encode([how.values(columns[i]) for i, how in kept.values()]))

    def with_text(names: Set[str]) -> FileTable:
        texts = {name: (kept[name][0], ColumnReading("text")) for name in names}
        return _table(spool, row_count, kept | texts)

    schemas = {name: {"type": ["null", _JSON_TYPES[how.kind]]} for name, (_, how) in kept.items()}
    return FileTable(read=read, row_count=row_count, columns=schemas, with_text=with_text)


def _sample(pieces: Iterator[str], lines: int) -> str:
    sample = ""
    try:
        for piece in pieces:
            sample += piece
            if line_ends(sample) >= lines or len(sample) > MAX_ROW_CHARACTERS:
                break
    except LineTooLong:
        raise too_long(line_ends(sample) + 1) from None
    return sample


def _with_nulls(block: Cells, nulls: set[str]) -> Cells:
    if not nulls:
        return block
    columns = (["" if cell in nulls else cell for cell in cells] for cells in block.unpacked())
    return Cells.of(block.lines, columns)
