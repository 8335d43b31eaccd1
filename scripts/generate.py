"""Rewrites the files that follow from the code: both specs, and the version in the metadata."""

import json
import re
from pathlib import Path

from connector_kit.version import VERSION
from destination_ingress.runs import config as destination
from source_egress import config as source

ROOT = Path(__file__).parents[1]


def generated_files() -> dict[Path, str]:
    specs = {ROOT: destination.specification(), ROOT / "source_egress": source.specification()}
    files = {}
    for folder, spec in specs.items():
        files[folder / "spec.json"] = json.dumps(spec, indent=2) + "\n"
        metadata = folder / "metadata.yaml"
        files[metadata] = with_version(metadata.read_text(encoding="utf-8"), VERSION)
    return files


def with_version(metadata: str, version: str) -> str:
    """Edits the text, since a round trip through a YAML parser would lose the comments."""
    return re.sub(r"(?m)^(  dockerImageTag:).*$", rf'\1 "{version}"', metadata)


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text, encoding="utf-8", newline="\n")
