"""What an older server of today's dialect lacks, as data."""

from dataclasses import dataclass
from typing import Literal

VintageName = Literal["2026-08", "2026-07", "2026-06", "2026-02"]
NEWEST: VintageName = "2026-08"


@dataclass(frozen=True, kw_only=True)
class Vintage:
    converts_cursors: bool = True  # `data_sync_cursor_from_deltas`
    data_sync: bool = True
    long_selection_words: bool = True  # `included` and `excluded`, beside `incl` and `excl`.
    camel_case_table: bool = True  # `tableName`, beside `table_name`.


_BEFORE_JULY = {"converts_cursors": False, "data_sync": False, "long_selection_words": False}
VINTAGES: dict[VintageName, Vintage] = {
    "2026-08": Vintage(),
    "2026-07": Vintage(converts_cursors=False),
    "2026-06": Vintage(**_BEFORE_JULY),
    "2026-02": Vintage(**_BEFORE_JULY, camel_case_table=False),
}
