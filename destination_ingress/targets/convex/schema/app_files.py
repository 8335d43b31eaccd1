"""The files that `init` puts in the app's convex/ folder."""

from hashlib import sha256
from importlib.resources import files
from pathlib import Path

from connector_kit.files import writing

_STAMP = "// Checksum %s. Once this file is edited, `destination-ingress init` leaves it alone.\n"
_SCHEMA_TS = """\
import { defineSchema } from "convex/server";
import { tables } from "./imported";

export default defineSchema(
  {
    ...tables,
  },
  // Your code may use tables that are not declared here.
  { strictTableNameTypes: false },
);
"""


def ingress_ts() -> str:
    return stamped((files(__package__) / "ingress.ts").read_text(encoding="utf-8"))


def stamped(text: str) -> str:
    return _STAMP % sha256(text.encode()).hexdigest()[:12] + text


def add_schema(folder: Path) -> str | None:
    """Write a schema.ts that uses imported.ts, or say how to make the app's own do so."""
    path = next(filter(Path.exists, [folder / "schema.js"]), folder / "schema.ts")
    with writing("a file", str(path)):
        if not path.exists():
            path.write_text(_SCHEMA_TS, encoding="utf-8", newline="\n")
            return f"Wrote {path}."
        if b"./imported" in path.read_bytes():
            return None
    return (
        f'In {path}, add `import {{ tables }} from "./imported";` and put `...tables` into '
        "defineSchema."
    )


def update(path: Path, text: str) -> str:
    """Write a stamped file unless the user has edited it, and say what became of it."""
    with writing("a file", str(path)):
        # Git may have changed the line endings, which reading as text undoes.
        old = path.read_text(encoding="utf-8", errors="replace") if path.exists() else None
        if old == text:
            return f"{path} is up to date."
        if old is not None and old != stamped(old.partition("\n")[2]):
            return f"{path} has been edited, so it is kept. Delete it to have it written anew."
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", newline="\n")
    return f"Wrote {path}."
