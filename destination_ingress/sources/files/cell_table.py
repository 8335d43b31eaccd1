"""A table from the cells of a CSV file or a sheet: checked to the end, and then read as JSON."""

from collections.abc import Iterator
from itertools import chain, repeat

from destination_ingress.sources.files.base import (
    BLOCK_SIZE,
    MAX_COLUMNS,
    FileOptions,
    Findings,
    bad_line,
    refuse_too_many_columns,
)
from destination_ingress.sources.files.cells import (
    NEXT_CELL,
    TEXT,
    Columns,
    RowText,
    as_typed,
    escaped,
)
from destination_ingress.sources.files.column_types import ColumnSurvey, ColumnWriter, decide
from destination_ingress.sources.files.header import (
    SAMPLE_ROWS,
    Header,
    SampleRow,
    column_names,
    find_header,
    has_figures,
)
from destination_ingress.sources.files.odd_rows import (
    looks_cut,
    minding_totals,
    refuse_a_row_of_units,
    without_headers,
)
from destination_ingress.sources.files.working_copy import WorkingCopy
from destination_ingress.sources.tables import RowBlock, Table


def read_cells(
    rows: Iterator[RowText],
    delimiter: str,
    options: FileOptions,
    findings: Findings,
    copy: WorkingCopy,
) -> Table:
    sampled: list[RowText] = []
    header = find_header(_sample(rows, sampled), options, findings)
    names = column_names(header.cells, findings)
    expected = options.expected(names)
    surveys = [ColumnSurvey(name, expected.get(name), is_key=name in options.key) for name in names]
    rows = chain(sampled, rows)
    if names[-1] not in expected or expected[names[-1]].by != "--type":
        rows = _refusing_a_cut(rows)
    blocks = _columns(rows, header, set(map(escaped, options.nulls)))
    if not options.columns:
        blocks = without_headers(blocks, header.cells, findings)

    def surveyed() -> Iterator[Columns]:
        for number, block in enumerate(minding_totals(blocks, options, findings)):
            if not (number or options.header_line or options.columns):
                refuse_a_row_of_units(block)
            for survey, text in zip(surveys, block.texts, strict=True):
                survey.observe(text, block.lines)
            yield block

    kept_blocks, row_count = copy.keep(surveyed())
    writers = decide(surveys, delimiter, options.decimal, findings)
    # A separator at the end of each line makes a column with no name and no values.
    kept = [i for i, survey in enumerate(surveys) if header.cells[i] or survey.has_values]
    findings.notes += [
        f'Column {i + 1} has no name, so it is "{names[i]}".' for i in kept if not header.cells[i]
    ]
    columns = {names[i]: (i, writers[i]) for i in kept}
    return Table(
        read=lambda: chain.from_iterable(_as_json(block, columns) for block in kept_blocks()),
        row_count=row_count,
        columns={name: writer.schema for name, (_, writer) in columns.items()},
        hides_names=not header.is_certain,
    )


def _sample(blocks: Iterator[RowText], taken: list[RowText]) -> list[SampleRow]:
    """The first rows that hold something. The blocks that they are in go to `taken`."""
    sample: list[SampleRow] = []
    size, follows_a_gap = 0, False
    for block in blocks:
        taken += [block] * bool(block.text.strip(b"\n" + NEXT_CELL))
        for line, row in block.rows():
            if row.strip(NEXT_CELL + TEXT):
                refuse_too_many_columns(row.rstrip(NEXT_CELL).count(NEXT_CELL) + 1)
                cells = row.split(NEXT_CELL, MAX_COLUMNS)[:MAX_COLUMNS]
                sample.append(SampleRow(line, [as_typed(c).strip() for c in cells], follows_a_gap))
                size += len(row)
                if len(sample) == SAMPLE_ROWS or (size > BLOCK_SIZE and len(sample) > 2):
                    return sample
            follows_a_gap = not sample or sample[-1].line != line
    return sample


def _refusing_a_cut(blocks: Iterator[RowText]) -> Iterator[RowText]:
    """A last line with no line end is no proof of a cut, as many files are saved so."""
    tail = b""
    for block in blocks:
        tail = tail[-BLOCK_SIZE:] + b"\n" + block.text
        if block.is_unended:
            rows = tail.rsplit(b"\n", SAMPLE_ROWS)[2:]  # The first ones may be cut, or the header.
            cells = [row.rpartition(NEXT_CELL)[2][:100].decode(errors="replace") for row in rows]
            if cells and looks_cut(cells[-1], list(filter(None, cells[:-1]))):
                raise bad_line(
                    block.lines[-1],
                    "has no line end, and looks cut off in its last cell. Fetch the file again. If "
                    "the line is whole, end it with a line break or give the column's --type",
                )
        yield block


def _columns(blocks: Iterator[RowText], header: Header, nulls: set[bytes]) -> Iterator[Columns]:
    width = len(header.cells)
    for block in blocks:
        count = len(block.lines)
        cells = block.text.replace(b"\n", b"\n".join([NEXT_CELL] * 2)).split(NEXT_CELL, BLOCK_SIZE)
        if (
            len(cells) == count * (width + 1) - 1 <= BLOCK_SIZE
            and block.lines[0] > header.line
            and not nulls
        ):
            *columns, ends = (cells[index :: width + 1] for index in range(width + 1))
            # A column with no empty cell shows that no row is empty.
            if ends.count(b"\n") == count - 1 and any(all(c) and TEXT not in c for c in columns):
                yield Columns(block.lines, list(map(b"\n".join, columns)))
                continue
        rows = [
            (line, row)
            for line, row in block.rows()
            if line > header.line and row.strip(NEXT_CELL + TEXT * (width > 1))
        ]
        step = BLOCK_SIZE // width
        for start in range(0, len(rows), step):
            yield Columns.of(
                (line, _whole_row(line, row, header, nulls, is_unended=block.is_unended))
                for line, row in rows[start : start + step]
            )


def _whole_row(
    line: int, row: bytes, header: Header, nulls: set[bytes], *, is_unended: bool
) -> list[bytes]:
    """Spreadsheets leave out a row's last cells if they are empty."""
    found, width = row.count(NEXT_CELL) + 1, len(header.cells)
    cells = row.split(NEXT_CELL, width)
    if nulls:
        cells = [b"" if cell in nulls else cell for cell in cells]
    if found == width:
        return cells
    if found > width:
        advice = "Put quotes around a cell that holds the separator"
        advice += ", give --backslash escape if a backslash escapes it" * (b"\\\\" in row)
    elif is_unended:
        advice = "If the file is cut off, fetch it again. Otherwise end the line with a line break"
    elif (found == 1 and (b" " in row or b"#" in row)) or not all(
        has_figures(cell) for i in header.figures if i < found and (cell := as_typed(cells[i]))
    ):
        advice = "It does not look like the start of a row, so delete it or add the missing cells"
    else:
        return [*cells, *repeat(b"", width - found)]
    raise bad_line(
        line,
        f"has {found} cell{'s' * (found != 1)}, where the header has {width}. {advice}, or check "
        "--delimiter and --header-line",
    )


def _as_json(block: Columns, columns: dict[str, tuple[int, ColumnWriter]]) -> Iterator[RowBlock]:
    """`columns` has each stored column's place in the file, and how it is written."""
    forms, values = zip(*(how.write(block.texts[i]) for i, how in columns.values()), strict=True)
    names = (escaped(name).replace(b"%", b"%%") for name in columns)
    template = b"{%b}" % b",".join(b'"%b":%b' % pair for pair in zip(names, forms, strict=True))
    step = 1 + 4 * BLOCK_SIZE // len(template)  # Long names make short rows long.
    for start in range(0, len(block.lines), step):
        rows = zip(*(cells[start : start + step] for cells in values), strict=True)
        yield RowBlock(block.lines[start : start + step], list(map(template.__mod__, rows)))
