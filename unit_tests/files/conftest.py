import json
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from destination_ingress.sources.files import opening
from destination_ingress.sources.files.base import FileOptions, Findings
from destination_ingress.sources.files.reading import open_table
from destination_ingress.sources.tables import InputError


@dataclass
class Read:
    lines: list[int]
    texts: list[bytes]
    is_strict: bool
    findings: Findings

    @property
    def rows(self):
        return [json.loads(text) for text in self.texts]

    def column(self, name):
        return [row[name] for row in self.rows]

    @property
    def said(self):
        return "\n".join(self.findings.form + self.findings.notes + self.findings.warnings)


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        findings = Findings()
        with ExitStack() as stack:
            table = open_table(str(path), FileOptions(**options), findings, stack)
            blocks = list(table.read())
        texts = [text for block in blocks for text in block.texts]
        assert len(texts) == table.row_count
        lines = [line for block in blocks for line in block.lines]
        return Read(lines, texts, all(block.strict for block in blocks), findings)

    return read


@pytest.fixture
def refusal(read):
    def refusal(*arguments, **options):
        with pytest.raises(InputError) as caught:
            read(*arguments, **options)
        return caught.value.message

    return refusal


@pytest.fixture
def small_chunks(monkeypatch):
    """So that a few rows make many blocks."""
    monkeypatch.setattr(opening, "CHUNK_BYTES", 37)
