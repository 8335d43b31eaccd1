import json
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from destination_ingress.records.columns import Expected
from destination_ingress.sources.files import opening
from destination_ingress.sources.files.base import FileOptions, Findings
from destination_ingress.sources.files.locations import Location
from destination_ingress.sources.files.reading import read_file
from destination_ingress.sources.files.working_copy import WorkingCopy
from destination_ingress.sources.tables import InputError, Table


@dataclass
class Read:
    lines: list[int]
    texts: list[bytes]
    is_strict: bool
    findings: Findings
    table: Table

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
    def read(content, name="t.csv", types=None, **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        expected = {name: Expected(kind) for name, kind in (types or {}).items()}
        options = FileOptions(**{"expected": lambda _names: expected} | options)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        findings = Findings()
        with ExitStack() as stack:
            table = read_file(Location(str(path)), options, findings, WorkingCopy(stack))
            blocks = list(table.read())
        texts = [text for block in blocks for text in block.texts]
        assert len(texts) == table.row_count
        lines = [line for block in blocks for line in block.lines]
        return Read(lines, texts, all(block.strict for block in blocks), findings, table)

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
    monkeypatch.setattr(opening, "BLOCK_SIZE", 37)
