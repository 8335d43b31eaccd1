"""Telling a file's format, and handing it to that format's reader."""

import json
import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import FileOptions, FileTable, Findings
from destination_ingress.sources.files.csv_rows import read_csv
from destination_ingress.sources.files.decoding import decoded
from destination_ingress.sources.files.json_rows import read_json, rows_by_line, rows_by_value
from destination_ingress.sources.files.opening import Opened, format_by_name, label
from destination_ingress.sources.files.spool import Spool, explaining_a_full_disk, temporary_file
from destination_ingress.sources.tables import InputError

_HEAD_CHARACTERS = 2**18
_STARTS_AS_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[{\[\]])')
_OBJECT_ON_A_LINE = re.compile(r"\s*\{[^\r\n]*\}[ \t]*([\r\n]|\Z)")
_WRAPPER = re.compile(r'\s*\{[^\[]*?"([^"]*)"\s*:\s*\[\s*\{')


def open_table(path: str, options: FileOptions, findings: Findings, stack: ExitStack) -> FileTable:
    """Reads and checks the whole file. The table lasts as long as `stack`."""
    try:
        opened = Opened(path, stack, findings)
        if options.format == "parquet" or (not options.format and _is_parquet(path, opened)):
            findings.form.insert(0, "Parquet")
            return _read_parquet(opened, findings, stack)
        texts = decoded(opened.chunks(), options.encoding, findings)
        return _read_text(texts, path, options, findings, Spool(stack))
    except InputError as error:
        raise InputError(f"Cannot load {label(path)}. {error.message}") from None


def _is_parquet(path: str, opened: Opened) -> bool:
    has_magic = opened.head.startswith(b"PAR1") and not opened.head[4:5].isalnum()
    return format_by_name(path) == "parquet" or (has_magic and b"\0" in opened.head)


def _read_parquet(opened: Opened, findings: Findings, stack: ExitStack) -> FileTable:
    try:
        from destination_ingress.sources.files.parquet_rows import read_parquet
    except ImportError:
        raise InputError(
            "Parquet needs the extra of that name. In the project's folder, run: "
            "pip install '.[parquet]'"
        ) from None
    file = opened.seekable_file
    if file is None:  # Parquet keeps its index at the end.
        file = temporary_file(stack)
        with explaining_a_full_disk():
            for chunk in opened.chunks():
                file.write(chunk)
    return read_parquet(file, findings)


def _read_text(
    texts: Iterator[str], path: str, options: FileOptions, findings: Findings, spool: Spool
) -> FileTable:
    head = ""
    for text in texts:
        head += text
        if "\n" in head.lstrip() or len(head) > _HEAD_CHARACTERS:
            break
    if not head.strip() and len(head) <= _HEAD_CHARACTERS:
        raise InputError("It is empty. Check the export that made it.")
    texts = chain([head], texts)
    if head.lstrip().startswith("```"):
        raise InputError("It starts with a Markdown code fence. Delete the lines with ```.")
    form = options.format or ("json" if _STARTS_AS_JSON.match(head) else format_by_name(path))
    if form not in ("json", "jsonl"):
        findings.form.insert(0, "CSV")
        return read_csv(texts, options, findings, spool, is_tsv=form == "tsv")
    is_array = head.lstrip().startswith("[")
    has_lines = bool(_OBJECT_ON_A_LINE.match(head)) and _is_whole(head.lstrip().partition("\n")[0])
    if options.format == "jsonl" or has_lines:
        findings.form.insert(0, "JSON Lines")
        table = read_json(rows_by_line(texts), spool)
    else:
        findings.form.insert(0, "a JSON array" if is_array else "JSON objects")
        table = read_json(rows_by_value(texts), spool)
    is_one_document = table.row_count == 1 and not is_array and format_by_name(path) != "jsonl"
    if is_one_document and not options.format and (wrapper := _WRAPPER.match(head)):
        raise InputError(
            f"It is one object, with a list in {quoted(wrapper[1])}. If those are the rows, pipe "
            "that list into `load -`. To load the object as one row, give --format json."
        )
    return table


def _is_whole(line: str) -> bool:
    try:
        json.loads(line, parse_int=len)
    except (ValueError, RecursionError):
        return False
    return True
