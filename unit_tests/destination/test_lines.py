import os
import threading

import pytest

from destination_ingress.sources.airbyte.lines import UnreadableLine, blocks, read_stdin

TEXT = '{"a":"é😀"}\n\n{"b":1}\n{"c":'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("size", [1, 3, 1000])
def test_lines_come_out_whole_however_the_input_is_chunked(encoding, size):
    content = TEXT.encode(encoding)
    found = list(blocks(content[at : at + size] for at in range(0, len(content), size)))
    assert b"".join(found).decode() == TEXT
    assert all(block.endswith(b"\n") for block in found[:-1])


def test_utf_16_that_is_cut_inside_a_character_is_refused():
    with pytest.raises(UnreadableLine, match="UTF-16"):
        list(blocks([TEXT.encode("utf-16")[:-1]]))


def test_a_long_line_is_a_block_of_its_own(monkeypatch):
    monkeypatch.setattr("destination_ingress.sources.airbyte.lines.LONG_BYTES", 8)
    found = list(blocks([b"a\nb\nlong", b" and long", b"er\nc\nd\ne"]))
    assert found == [b"a\nb\n", b"long and longer\n", b"c\nd\n", b"e"]


def test_a_stdin_that_does_not_block_is_waited_for(monkeypatch):
    read_end, write_end = os.pipe()
    os.set_blocking(read_end, False)
    threading.Timer(0.05, lambda: (os.write(write_end, b"late"), os.close(write_end))).start()
    with open(read_end) as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        assert list(read_stdin()) == [b"late"]
