"""The connector that runs inside Backfill: the TypeScript under connector/, with our streams."""

import hashlib
import json
import re
from importlib.resources import files
from pathlib import Path

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, quoted
from connector_kit.files import writing
from destination_ingress.targets.backfill.replies import DeclaredStream
from destination_ingress.targets.backfill.settings import StreamRoute
from destination_ingress.targets.backfill.streams import document_type_of, entry_for

_MANIFEST = "backfill.config.ts"
_FILES = (_MANIFEST, "src/api/webhooks/airbyte.ts", "src/api/setup/test_connection.ts")
_HEADER = "// Written by `destination-ingress backfill-connector`, which overwrites any change.\n"
_SLOT = re.compile(r"^( *)/\* ([A-Z_]+) \*/\n", re.MULTILINE)
_VERSION = re.compile(r'(?<=^  version: "1\.0\.)\d+', re.MULTILINE)
_PLAIN_KEY = re.compile(r"[a-z][a-z0-9_]{0,63}")


def declare_streams(streams: list[Stream], entries: list[StreamRoute]) -> list[DeclaredStream]:
    if not streams:
        raise ConfigError("The catalog has no streams. List those that go to Backfill.")
    return [
        DeclaredStream(_key(s), s.name, s.namespace, document_type_of(s, entry_for(s, entries)))
        for s in streams
    ]


def write_connector(streams: list[DeclaredStream], folder: Path) -> list[Path]:
    """Other files in the folder stay. It returns those that it changed."""
    old = {name: _earlier_text(folder / name) for name in _FILES}
    new = _render(streams)
    if patch := _VERSION.search(old[_MANIFEST]):
        # Backfill tells deployments apart by version, so a changed connector gets the next one.
        new[_MANIFEST] = _VERSION.sub(patch[0], new[_MANIFEST])
        if new != old:
            new[_MANIFEST] = _VERSION.sub(str(int(patch[0]) + 1), new[_MANIFEST])
    changed = {folder / name: text for name, text in new.items() if text != old[name]}
    for path, text in changed.items():
        with writing("the connector", str(path)):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text.encode())
    return list(changed)


def _earlier_text(path: Path) -> str:
    with writing("the connector", str(path)):
        text = path.read_text("utf-8-sig", "replace") if path.exists() else ""
    if text and not text.startswith(_HEADER):
        raise ConfigError(
            f"{quoted(str(path))} was not written by this command, so it is left alone. Delete "
            "it, or give --out another folder."
        )
    return text


def _render(streams: list[DeclaredStream]) -> dict[str, str]:
    entities = sorted({s.document_type.title().replace("_", "") for s in streams})
    lines = {
        "ENTITIES": [f'{entity}: ["write"]' for entity in entities],
        "MANIFEST_STREAMS": [f'{{ key: {_text(s.key)}, mode: "webhook" }}' for s in streams],
        "ROUTE_STREAMS": [
            f"{{ key: {_text(s.key)}, name: {_text(s.name)}, namespace: {_text(s.namespace)}, "
            f"documentType: {_text(s.document_type)} }}"
            for s in streams
        ],
    }

    def fill(slot: re.Match[str]) -> str:
        return "".join(f"{slot[1]}{line},\n" for line in lines[slot[2]])

    templates = files("destination_ingress.targets.backfill") / "connector"
    return {
        name: _HEADER + _SLOT.sub(fill, (templates / name).read_text("utf-8")) for name in _FILES
    }


def _key(stream: Stream) -> str:
    """Backfill's name for the stream. It depends on no other stream, so it never changes."""
    if not stream.namespace and _PLAIN_KEY.fullmatch(stream.name):
        return stream.name
    words = re.findall(r"[a-z][a-z0-9]*", f"{stream.namespace or ''} {stream.name}".lower())
    digest = hashlib.sha256(json.dumps(stream.id).encode()).hexdigest()[:12]
    return f"{'_'.join(words)[:48] or 'stream'}_{digest}"


def _text(text: str | None) -> str:
    """A literal with all punctuation escaped, since Backfill edits the code when it deploys it."""
    if text is None:
        return "null"

    def escaped(match: re.Match[str]) -> str:
        units = match[0].encode("utf-16-be", "surrogatepass").hex(" ", 2).split()
        return "".join(f"\\u{unit}" for unit in units)

    return '"' + re.sub(r"[^A-Za-z0-9_ .-]", escaped, text) + '"'
