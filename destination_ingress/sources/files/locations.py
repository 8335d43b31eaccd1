"""The files that a path, a folder, a pattern or a URL stands for."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Literal
from urllib.parse import unquote, urlsplit

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import Format
from destination_ingress.sources.tables import InputError

STDIN = "-"
_SUFFIXES: dict[str, Format] = {
    ".csv": "csv",
    **dict.fromkeys([".tsv", ".tab"], "tsv"),
    **dict.fromkeys([".jsonl", ".ndjson"], "jsonl"),
    ".json": "json",
    ".parquet": "parquet",
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], "excel"),
}
_URL = re.compile(r"([a-zA-Z][a-zA-Z0-9+]+)://")
_PARTITION = re.compile(r"([^=]+)=(.*)")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")


@dataclass(frozen=True, repr=False)
class Location:
    address: str  # To open it by. A URL may hold a signature or a password.
    scheme: Literal["file", "http", "s3"] = "file"

    @property
    def label(self) -> str:
        if self.scheme == "http":
            url = urlsplit(self.address)
            return quoted(f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}")
        return "stdin" if self.address == STDIN else quoted(self.address)

    @property
    def format(self) -> Format | None:
        return _SUFFIXES.get(self._path.suffix.lower())

    @property
    def name(self) -> str:
        """`exports/orders.csv.gz` is `orders`. A pipe has none."""
        if self.address == STDIN or self.address.startswith(("/dev/", "/proc/")):
            return ""
        is_known = self.format or self._path.suffix.lower() == ".txt"
        return self._path.stem if is_known else self._path.name

    @property
    def partition(self) -> dict[str, str | int | None]:
        """The columns that Hive and Spark keep in folders' names, as in `region=eu/`."""
        columns: dict[str, str | int | None] = {}
        for folder in self._path.parent.parts:
            if not (found := _PARTITION.fullmatch(folder)):
                columns = {}
            elif (text := unquote(found[2])) == "__HIVE_DEFAULT_PARTITION__":
                columns[unquote(found[1])] = None
            else:
                columns[unquote(found[1])] = int(text) if _INTEGER.fullmatch(text) else text
        return columns

    @property
    def _path(self) -> PurePath:
        path = os.path.abspath(self.address) if self.scheme == "file" else self.address
        if self.scheme == "http":
            path = unquote(urlsplit(path).path)
        return PurePath(re.sub(r"(?i)\.gz$", "", path))


def by_table(locations: list[Location], table: str | None) -> dict[str, list[Location]]:
    """All in `table`, or else each in the table of its name."""
    if table is not None:
        if not table.strip():
            raise InputError("The table has no name. Give --table NAME.")
        return {table.strip(): locations}
    groups: dict[str, list[Location]] = {}
    for each in locations:
        if not each.name:
            raise InputError(f"The table of {each.label} has no name. Give --table.")
        if (first := groups.setdefault(each.name, [each])[0]) is not each:
            raise InputError(
                f"{first.label} and {each.label} have the same name. To load all the files into "
                "one table, give --table. Otherwise load them one by one."
            )
    return groups


def locate(arguments: Sequence[str]) -> list[Location]:
    """In the order given, and each file once."""
    found: dict[str, Location] = {}
    for argument in arguments:
        locations = _locate(argument)
        if not locations:
            shown = re.sub(r"\?.*=.*", "?...", argument)  # A mistyped URL may be signed.
            raise InputError(
                f"There is no file to load at {quoted(shown)}. In a folder, a file's name must "
                f"end in {', '.join(_SUFFIXES)}, or in one of those and .gz."
            )
        for each in locations:
            is_local = each.scheme == "file"
            found.setdefault(os.path.realpath(each.address) if is_local else each.address, each)
    return list(found.values())


def _locate(argument: str) -> list[Location]:
    scheme = url[1].lower() if (url := _URL.match(argument)) else None
    if scheme in ("http", "https"):
        try:
            urlsplit(argument)
        except ValueError:
            raise InputError("A URL is not valid. Check it, and put it in quotes.") from None
        return [Location(argument, "http")]
    if scheme == "s3":
        from destination_ingress.sources.files.downloads import s3_addresses

        return [Location(address, "s3") for address in s3_addresses(argument, is_in_a_folder)]
    if scheme:
        raise InputError(
            f"`load` reads paths, https:// and s3://, and not {scheme}://. For a database, use "
            "`sync --source URL`."
        )
    if os.path.isdir(argument):
        return list(map(Location, sorted(_files_in(argument, ""))))
    if os.path.exists(argument) or glob.escape(argument) == argument:
        return [Location(argument)]
    matches = sorted(glob.glob(argument, recursive=True))
    return [Location(path) for path in matches if os.path.isfile(path)]


def _files_in(folder: str, inside: str) -> Iterator[str]:
    try:
        entries = list(os.scandir(os.path.join(folder, inside)))
    except OSError as error:
        raise InputError(f"Cannot list {quoted(error.filename)}: {error.strerror}.") from None
    for entry in entries:
        if entry.is_dir() and _PARTITION.fullmatch(entry.name):
            yield from _files_in(folder, f"{inside}{entry.name}/")
        elif not entry.is_dir() and is_in_a_folder(inside + entry.name):
            yield entry.path


def is_in_a_folder(relative_path: str) -> bool:
    """A folder stands for its tables, and for those of its partitions.

    Spark's notes start with an underscore, and Excel's locks with a tilde.
    """
    *folders, name = relative_path.split("/")
    is_a_table = Location(name, "s3").format and not name.startswith((".", "_", "~$"))
    return bool(is_a_table) and all(map(_PARTITION.fullmatch, folders))
