import json
from datetime import UTC, datetime

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from connector_kit.catalog import Stream
from connector_kit.output import Output
from connector_kit.reading.pages import Revision
from connector_kit.reading.progress import Step
from source_egress.records import cdc_time
from source_egress.writer import RecordWriter


def written(documents, stream):
    chunks = []
    writer = RecordWriter(stream, Output(chunks.append))
    for document in documents:
        text = json.dumps(document).encode()
        writer.write(
            Step(stream.id, [Revision(document["_ts"], text, stream.name, "", None)]), [text]
        )
    return [json.loads(line) for line in b"".join(chunks).splitlines()]


@given(st.integers(0, 4 * 10**18))
@example(1_700_000_000_000_000_000)
@example(1_700_000_000_999_999_900)
def test_the_cdc_time_is_the_text_of_the_published_source(nanoseconds):
    theirs = datetime.fromtimestamp(nanoseconds / 1e9, UTC).replace(tzinfo=None).isoformat()
    assert json.loads(cdc_time(nanoseconds)) == theirs


@pytest.mark.parametrize("name", ["items", 'a "%b" name'])
def test_a_record_is_the_document_and_the_cdc_fields(name):
    document = {"_ts": 1_700_000_000_123_456_001, "_id": "a", "nested": {"_deleted": True}}
    stream = Stream(name=name, schema={"properties": {"nested": {}}})
    (message,) = written([document], stream)
    assert message["record"]["stream"] == name
    assert message["record"]["data"] == {
        **document,
        "_deleted": False,
        "_ab_cdc_lsn": 1_700_000_000_123_456_001,
        "_ab_cdc_updated_at": "2023-11-14T22:13:20.123456",
        "_ab_cdc_deleted_at": None,
    }


def test_warnings_about_fields_stop_when_every_document_has_new_ones():
    messages = written([{"_ts": 1, f"field{n}": 1} for n in range(300)], Stream(name="items"))
    kinds = [message["type"] for message in messages]
    assert (kinds.count("LOG"), kinds.count("RECORD")) == (100, 300)
