"""Input past a limit is refused quickly, and none takes much memory."""

import gzip
import io
import subprocess
import sys

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

# With the rest of a load, which takes some 80 MB, these stay within the 250 MB that we promise.
READ_UNDER_CAPS = """
import resource, sys
from contextlib import ExitStack
from destination_ingress.sources.files.reading import *

resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
resource.setrlimit(resource.RLIMIT_DATA, (150_000_000, resource.RLIM_INFINITY))
try:
    table = read_file(Location(sys.argv[1]), FileOptions(), Findings(), WorkingCopy(ExitStack()))
    print(sum(len(block.texts) for block in table.read()), "rows")
except InputError as error:
    print(error.message)
"""
MIB = 2**20


def endless(start, filler):
    """A gigabyte, in a file of a megabyte."""
    return gzip.compress(start) + gzip.compress(filler * (MIB // len(filler))) * 1000


def parquet(column):
    file = io.BytesIO()
    pq.write_table(pa.table({"v": column}), file, compression="zstd", store_schema=False)
    return file.getvalue()


def far_apart(cell):
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active[cell] = "x"
    workbook.save(file := io.BytesIO())
    return file.getvalue()


def header(width):
    return ",".join(f"column{n}x" for n in range(width)).encode() + b"\n"


CASES = {
    "an endless line": (lambda: endless(b"a,b\n1,", b"x"), "over 4 MiB"),
    "an endless quote": (lambda: endless(b'a,b\n1,"', b"xxxxxxx\n"), "over 4 MiB"),
    "an endless JSON row": (lambda: endless(b'[{"a":[', b"[],"), "over 4 MiB"),
    "an endless JSON line": (lambda: endless(b'{"a":1}\n{"a":"', b"x"), "over 4 MiB"),
    "too many columns": (lambda: header(4097), "over 4,096 columns"),
    "a row of separators": (lambda: b"a,b\n1,2\n" * 300 + b"xy," * MIB + b"\n", "cells"),
    "a row of quotes": (lambda: b"a,b\n" + b"1,2\n" * 300 + b'"",' * MIB + b"x\n", "cells"),
    "long rows": (
        lambda: b"id,v\n" + ("1," + "😀x" * (MIB * 3 // 4) + "\n").encode() * 8,
        "8 rows",
    ),
    "short rows below a wide header": (lambda: header(4096) + b"1\n" * 600, "600 rows"),
    "a long list in Parquet": (
        lambda: parquet(pa.ListArray.from_arrays([0, 25 * MIB], pa.nulls(25 * MIB, pa.int8()))),
        "over 200 MB",
    ),
    "a long row in Parquet": (lambda: parquet(["x" * 4 * MIB]), "over 4 MiB"),
    "a repeated long text in Parquet": (
        lambda: parquet(pa.DictionaryArray.from_arrays([0] * 600, ["x" * 200_000])),
        "600 rows",
    ),
    "a large sheet": (lambda: far_apart("Z1000000"), "over 200 MB"),
    "the largest sheet": (lambda: far_apart("XFD1048576"), "over 200 MB"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap on memory.")
@pytest.mark.parametrize("case", CASES)
def test_under_a_cap_on_memory_and_time(tmp_path, case):
    content, outcome = CASES[case]
    (path := tmp_path / "t").write_bytes(content())
    result = subprocess.run([sys.executable, "-c", READ_UNDER_CAPS, path], capture_output=True)
    assert outcome in result.stdout.decode(), result.stderr.decode()
