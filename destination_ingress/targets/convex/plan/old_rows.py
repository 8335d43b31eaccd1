"""How a stream's old rows go."""

from enum import Enum

from connector_kit.catalog import Stream


class OldRows(Enum):
    """Each value but the first is an `overwrite_strategy`."""

    KEEP = "keep"
    CLEAR = "clear"
    SWAP = "atomic"
    MERGE = "merge"


def how_old_rows_go(stream: Stream, strategy: str, *, has_key: bool) -> OldRows:
    if not stream.replaces_rows:
        return OldRows.KEEP
    if strategy not in ("auto", "merge"):
        return OldRows(strategy)
    # An appended stream that is read incrementally can hold many versions of one key.
    is_history = stream.mode == "append" and stream.sync_mode == "incremental"
    return OldRows.MERGE if has_key and not is_history else OldRows.SWAP
