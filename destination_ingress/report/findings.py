"""How a table differs from its stream, and how the user is told."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from connector_kit.catalog import Stream
from connector_kit.errors import printable, quoted

KINDS = ("missing", "extra", "different")


@dataclass(frozen=True)
class Example:
    key: list[Any]
    fields: list[str] = field(default_factory=list)  # Those that differ, by their stored names.


@dataclass(frozen=True, kw_only=True)
class Finding:
    """Rows are counted, and no value but a key is kept."""

    stream: Stream
    table: str
    matching: int
    missing: int  # Includes the invalid.
    extra: int
    # Of the extra rows, those under a key that was sent, or that are copies of a record. They are
    # wrong even if the input was only an increment.
    surplus: int
    keyless: int  # Rows without the table's key. They are the app's, and no difference.
    different: int
    invalid: int  # Records that Convex could not hold.
    examples: dict[str, list[Example]]  # Of each of `KINDS`. None without a key.

    @property
    def differences(self) -> int:
        return self.missing + self.extra + self.different

    @property
    def other_rows(self) -> int:
        """Those that an earlier run, or the app, may rightly have put there."""
        return self.extra - self.surplus

    def lines(self) -> list[str]:
        counts = ", ".join(f"{getattr(self, kind)} {kind}" for kind in ("matching", *KINDS))
        lines = [f"Stream {self.stream.label}, table {quoted(self.table)}: {counts}."]
        for kind in KINDS:
            for example in self.examples[kind]:
                fields = f", in {', '.join(map(quoted, example.fields))}" if example.fields else ""
                lines.append(f"  {kind}: key {key_text(example.key)}{fields}")
        if self.invalid:
            lines.append(f"  {self.invalid} of the missing cannot be stored. A dry run says why.")
        if self.surplus:
            lines.append(
                f"  {self.surplus} of the extra rows repeat a record or a key that was sent."
            )
        if self.keyless:
            lines.append(
                f"  {self.keyless} other row(s) lack the key, and are taken for the app's."
            )
        return lines

    def as_json(self, *, is_increment: bool) -> dict[str, Any]:
        return {
            "table": self.table,
            **{name: getattr(self, name) for name in ("matching", *KINDS, "invalid", "keyless")},
            "increment": is_increment,
            "examples": {kind: list(map(asdict, self.examples[kind])) for kind in KINDS},
        }


def key_text(key: list[Any]) -> str:
    return printable(json.dumps(key, ensure_ascii=False))
