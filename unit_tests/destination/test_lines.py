import pytest

from destination_ingress.feeds.lines import UnreadableLine, blocks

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
