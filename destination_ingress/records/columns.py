"""What is known of a file's column before its cells are read."""

from typing import Literal, NamedTuple

ColumnType = Literal["text", "number", "boolean", "json"]


class Expected(NamedTuple):
    """It applies to each cell as it was typed. Only a column that nobody describes is inferred."""

    type: ColumnType
    by: str = "--type"  # Who says so, for a message.
    allows_null: bool = True
    is_binding: bool = True  # If not, the cells decide, and another type gets a warning.
