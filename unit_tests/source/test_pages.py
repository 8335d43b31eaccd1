import json
import tracemalloc
from contextlib import nullcontext

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from connector_kit.reading import pages
from connector_kit.reading.pages import Page, PageFile, Revision

# Text and objects that look like the start of the next value.
DECOYS = st.sampled_from(['},{"ts":', "é😀\\", [{"ts": 1}, {"ts": 2}], {"values": []}, -1.5e300])


def page_of(chunks):
    file = PageFile()
    file.writelines(chunks)
    return Page(file, dict, msgspec.json.Decoder(list[Revision]).decode, nullcontext)


def value(document):
    return {"ts": 1, "table": "t", "component": "", "deleted": False, "value": document}


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.lists(DECOYS, max_size=4), max_size=20),
    st.sampled_from([None, 1]),
    st.integers(40, 400),
)
def test_a_page_read_in_runs_gives_the_same_documents(documents, indent, run_bytes):
    reply = {"before": 12345, "values": list(map(value, documents)), "after": {"cursor": "]"}}
    text = json.dumps(reply, indent=indent, ensure_ascii=False, separators=(",", ":")).encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pages, "ONE_RUN_BYTES", 0)
        patch.setattr(pages, "_RUN_BYTES", run_bytes)
        page = page_of([text])
        assert page.head == {"before": 12345, "after": {"cursor": "]"}}
        read = [
            json.loads(bytes(row.value)) for batch in page.batches((None, "t")) for row in batch
        ]
        assert read == documents
        with pytest.raises(ValueError):
            page_of([text[:-20]])


def test_a_page_of_64_mib_is_never_held_whole():
    row = json.dumps(value({"text": "x" * 2**19})).encode()
    tracemalloc.start()
    try:
        page = page_of([b'{"values":[', *[row + b","] * 127, row, b"]}"])
        count = sum(map(len, page.runs()))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert count == 128
    assert peak < 24 * 2**20
