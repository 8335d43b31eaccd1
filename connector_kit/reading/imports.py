"""Convex's list of its latest imports, which can show that the log holds no hidden row."""

from functools import cache

from connector_kit.catalog import StreamId, stream_label
from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from connector_kit.reading.queries import Import, NoQuery, Queries

_IMPORTS_LISTED = 20
# A failed import has no end time. But it starts within 7 days, and its tablet lasts for 14.
_LONGEST_IMPORT_NANOSECONDS = 21 * 86_400 * 10**9


class RecentImports:
    def __init__(self, queries: Queries, output: Output) -> None:
        self._output = output
        # One request serves all tables. Made after `until`, it has each import that wrote by then.
        self._listed_after = cache(lambda _until: _latest_imports(queries))

    def may_have_hidden_rows(self, table: StreamId, since: int, until: int) -> bool:
        """Whether the table's changes from `since` to `until` need checking. Says why if so."""
        if doubt := _doubt(self._listed_after(until), table, since, until):
            self._output.info(
                f"To keep the rows of unfinished imports out of table {stream_label(table)}, "
                f"this read scans its ids, which can be slow. {doubt}"
            )
        return doubt is not None


def _latest_imports(queries: Queries) -> list[Import] | None:
    try:
        return queries.latest_imports()
    except (NoQuery, ConnectorError):  # The query is undocumented, and a scan does as well.
        return None


def _doubt(listed: list[Import] | None, table: StreamId, since: int, until: int) -> str | None:
    if listed is None:
        return (
            "Convex did not list its imports, for which the key needs the permission "
            "deployment:backups:view."
        )
    earliest = since - _LONGEST_IMPORT_NANOSECONDS
    recent = [each for each in listed if each.created_ms * 10**6 >= earliest]
    if len(recent) >= _IMPORTS_LISTED:
        return "There were more imports in the last three weeks than Convex lists."
    if any(each.format.table in (None, table[1]) and _may_hide(each, until) for each in recent):
        return "An import is running, or failed in the last three weeks."
    return None


def _may_hide(listed: Import, at: int) -> bool:
    """Whether it may have had rows at that time that it had not swapped in."""
    match listed.state.state, listed.state.timestamp:
        case "uploaded" | "waiting_for_confirmation", _:
            return False
        case "completed", int(swapped):
            return swapped > at
    return True
