"""Rewrites what follows from the code: both specs, the metadata's version, and the reference."""

import argparse
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from connector_kit.version import VERSION
from destination_ingress import cli as destination_cli
from destination_ingress.airbyte import form as destination
from local_convex import cli as local_cli
from source_egress import config as source

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs" / "reference.md"
_BEGIN = "<!-- Generated from the code by `make generate`. -->"
_END = "<!-- End of the generated part. -->"

Schema = dict[str, Any]
Row = tuple[str, ...]


def generated_files() -> dict[Path, str]:
    specs = {ROOT: destination.specification(), ROOT / "source_egress": source.specification()}
    files = {REFERENCE: with_reference(REFERENCE.read_text(encoding="utf-8"))}
    for folder, spec in specs.items():
        files[folder / "spec.json"] = json.dumps(spec, indent=2) + "\n"
        metadata = folder / "metadata.yaml"
        files[metadata] = with_version(metadata.read_text(encoding="utf-8"), VERSION)
    return files


def with_version(metadata: str, version: str) -> str:
    """Edits the text, since a round trip through a YAML parser would lose the comments."""
    return re.sub(r"(?m)^(  dockerImageTag:).*$", rf'\1 "{version}"', metadata)


def with_reference(page: str) -> str:
    """Replaces what stands between the page's two marks."""
    before, after = page[: page.index(_BEGIN)], page[page.rindex(_END) :]
    parts = [
        "## Options",
        *_options(),
        "## Commands",
        *_commands(destination_cli.parser()),
        *_commands(local_cli.parser()),
    ]
    return before + "\n\n".join([_BEGIN, *parts, after])


def _options() -> Iterator[str]:
    form = destination.specification()["connectionSpecification"]
    sections = {
        "Beside `target`": form,
        **{f"A {each['title']} `target`": each for each in form["properties"]["target"]["oneOf"]},
        "`source-egress`": source.specification()["connectionSpecification"],
    }
    for title, schema in sections.items():
        yield f"### {title}"
        yield _table(("Key", "Default", "Meaning"), _keys(schema))


def _keys(schema: Schema, prefix: str = "") -> Iterator[Row]:
    for name, field in schema["properties"].items():
        if field.keys() & {"const", "oneOf", "airbyte_hidden"}:
            continue
        default = "required" if name in schema.get("required", []) else _default(field)
        yield f"`{prefix}{name}`", default, field["description"]
        for nested in (field, field.get("items", {})):
            if "properties" in nested:
                yield from _keys(nested, f"{prefix}{name}{'' if nested is field else '[]'}.")


def _default(field: Schema) -> str:
    default = field.get("default")
    if default in (None, []):
        return ""
    return f"`{default if isinstance(default, str) else json.dumps(default)}`"


def _commands(program: argparse.ArgumentParser) -> Iterator[str]:
    """A flag that several commands share stands once, with their names."""
    (commands,) = (a for a in program._actions if isinstance(a, argparse._SubParsersAction))
    flags: dict[tuple[str, str], list[str]] = {}
    for name, command in commands.choices.items():
        for action in command._actions:
            if action.dest != "help" and action.help != argparse.SUPPRESS:
                meaning = (action.help or "") % vars(action)
                flags.setdefault((_usage(action), meaning), []).append(name)
    yield f"### `{program.prog}`"
    summaries = ((f"`{each.dest}`", each.help or "") for each in commands._choices_actions)
    yield _table(("Command", "Use it to"), summaries)
    rows = ((f"`{usage}`", ", ".join(names), text) for (usage, text), names in flags.items())
    yield _table(("Argument", "Of", "Meaning"), rows)


def _usage(action: argparse.Action) -> str:
    value = action.metavar or "|".join(map(str, action.choices or [])) or action.dest.upper()
    return " ".join([*action.option_strings, *([] if action.nargs == 0 else [str(value)])])


def _table(header: Row, rows: Iterable[Row]) -> str:
    def line(cells: Row) -> str:
        return "| " + " | ".join(re.sub(r"\s+", " ", c).replace("|", r"\|") for c in cells) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text, encoding="utf-8", newline="\n")
