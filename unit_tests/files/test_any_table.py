"""Random tables, saved by real writers, give the same rows or a refusal that names a cause."""

import csv
import io
import json
import random
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from destination_ingress.sources.files import opening
from destination_ingress.sources.tables import InputError

PIECES = [
    "a",
    "Zoë",
    "東",
    " ",
    ",",
    ";",
    "\t",
    "|",
    '"',
    "'",
    "\\",
    "\n",
    "\x10",
    "%",
    "7",
]
KINDS = {
    "whole": lambda rng: rng.randint(-999, 10**9),
    "decimal": lambda rng: rng.randint(-(10**6), 10**6) / 64,
    "boolean": lambda rng: rng.random() < 0.5,
    "code": lambda rng: f"0{rng.randrange(10**4)}",
    "date": lambda rng: f"20{rng.randint(10, 99)}-0{rng.randint(1, 9)}-1{rng.randrange(10)}",
    "word": lambda rng: rng.choice(["bolt", "nut", "Ada Lovelace"]),
    "text": lambda rng: "x" + "".join(rng.choices(PIECES, k=rng.randrange(6))) + "y",
}
DIALECTS = [*csv.list_dialects(), {"delimiter": ";"}, {"delimiter": "|"}]
QUOTINGS = [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC, csv.QUOTE_NONE]


def random_rows(rng):
    kinds = rng.choices(list(KINDS), k=rng.randint(0, 5))
    columns = {
        f"{kind} {letter}": KINDS[kind] for kind, letter in zip(kinds, "abcde", strict=False)
    }
    return [
        {"id": n} | {name: None if rng.random() < 0.2 else f(rng) for name, f in columns.items()}
        for n in range(rng.randint(1, 12))
    ]


def as_csv(rows, dialect, **form):
    file = io.StringIO(newline="")
    named = {"dialect": dialect} if isinstance(dialect, str) else dialect
    writer = csv.DictWriter(file, list(rows[0]), **named, **form)
    writer.writeheader()
    writer.writerows(rows)
    return file.getvalue(), writer.writer.dialect.delimiter


def typed(rows):
    """True equals 1, and empty text is how these writers save a null."""
    return [
        {name: (type(v) is bool, None if v == "" else v) for name, v in row.items()} for row in rows
    ]


@pytest.mark.parametrize("quoting", QUOTINGS)
def test_csv(read, monkeypatch, quoting):
    rng, loaded = random.Random(quoting), 0
    for _ in range(120):
        monkeypatch.setattr(opening, "BLOCK_SIZE", rng.choice([37, 2**18]))
        rows = random_rows(rng)
        escapes = {"escapechar": "\\"} if quoting == csv.QUOTE_NONE else {}
        content, delimiter = as_csv(rows, rng.choice(DIALECTS), quoting=quoting, **escapes)
        encoded = content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        told = {"delimiter": delimiter, "header_line": 1, "decimal": ".", "has_quotes": True}
        told["backslash"] = "escape" if escapes else "text"
        assert typed(read(encoded, **told).rows) == typed(rows), content
        # Nothing tells an escaped backslash from two that were typed.
        if not (escapes and "\\\\" in content):
            try:
                assert typed(read(encoded).rows) == typed(rows), content
                loaded += 1
            except InputError as error:
                assert "--" in error.message, content
    assert loaded > (60 if quoting == csv.QUOTE_NONE else 110)


def test_any_text_that_is_read_has_the_cells_that_the_csv_module_finds(read):
    rng, loaded = random.Random(14), 0
    for _ in range(600):
        body = "".join(rng.choices(['"', '""', ",", ",", "\n", "\r", "\r\n", "x", '"x,"'], k=9))
        with suppress(InputError):
            told = {"delimiter": ",", "columns": "abcd", "types": dict.fromkeys("abcd", "text")}
            rows = read(f"x{body}\n", **told).rows
            expected = csv.reader(io.StringIO(f"x{body}\n", newline=""), strict=True)
            assert [[cell or "" for cell in row.values()] for row in rows] == [
                [*row, *[""] * (4 - len(row))] for row in expected if any(row)
            ], body
            loaded += 1
    assert loaded > 200


def test_json(read, small_chunks):
    rng = random.Random(1)
    for _ in range(60):
        rows, form = random_rows(rng), {"ensure_ascii": rng.random() < 0.5}
        indent = rng.choice([None, 2])
        assert read(json.dumps(rows, indent=indent, **form), "t.json").rows == rows
        lines = "".join(json.dumps(row, indent=indent, **form) + "\n" for row in rows)
        assert read(lines, "t.jsonl").rows == rows


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd"])
def test_parquet(read, compression):
    rng = random.Random(compression)
    tables = [[row for _ in range(12) for row in random_rows(rng)][:12] for _ in range(20)]
    names = [list(table[0]) for table in tables]
    rows = [
        {f"{t} {name}": table[n].get(name) for t, table in enumerate(tables) for name in names[t]}
        for n in range(12)
    ]
    file, form = io.BytesIO(), {"use_dictionary": rng.random() < 0.5, "compression": compression}
    pq.write_table(pa.Table.from_pylist(rows), file, row_group_size=rng.randint(1, 12), **form)
    assert read(file.getvalue(), "t.parquet").rows == rows
