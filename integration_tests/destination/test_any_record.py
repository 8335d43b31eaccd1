"""Properties of naming and values, for any JSON at all."""

import json
import tempfile
from collections import Counter
from pathlib import Path

from hypothesis import given, seed, settings
from hypothesis import strategies as st

from connector_kit.output import Output
from destination_ingress.airbyte.protocol import write
from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import feed, record, stream
from integration_tests.harness.tricky_json import (
    TRICKY_NAMES,
    TRICKY_NUMBERS,
    TRICKY_TEXT,
    Raw,
    dump,
)

names = st.sampled_from(TRICKY_NAMES) | st.sampled_from(["id", "k", "v", "w"]) | st.text(max_size=4)
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-3, 3),
    st.integers(-(2**65), 2**65),
    st.floats(),
    st.text(max_size=5),
    st.sampled_from(TRICKY_TEXT),
    st.sampled_from(TRICKY_NUMBERS).map(Raw),
    st.integers(13, 17).map(lambda levels: Raw("[" * levels + "]" * levels)),
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=4),
    max_leaves=4,
)
objects = st.dictionaries(names, values, max_size=4)


def outline(value):
    """The structure alone, which shrinks if two fields merge."""
    if isinstance(value, dict):
        return frozenset(Counter(map(outline, value.values())).items())
    return tuple(map(outline, value)) if isinstance(value, list) else None


@seed(20261225)
@settings(max_examples=60, deadline=None, database=None)
@given(rows=st.lists(objects, min_size=5, max_size=15), listed=st.lists(names, max_size=4))
def test_any_object_is_stored_with_no_field_merged_or_is_called_invalid(rows, listed):
    texts = [dump(row) for row in rows]
    with tempfile.TemporaryDirectory() as folder, Convex(Path(folder)) as convex:
        config = convex.config(on_invalid_record="continue")
        lines = feed([record("t", text.encode()) for text in texts])
        write(config, {"streams": [stream("t", fields=listed)]}, [lines], Output(lambda _: None))
        stored, rejected = convex.rows("t"), convex.rows("airbyte_rejected_records")
        sent = [
            m["data"]
            for r in convex.server.received("import_airbyte")
            for m in r.json()["messages"]
            if m["tableName"] == "t"
        ]
    assert {row["reason"] for row in rejected} <= {"too_deep"}
    assert stored == sent  # The server had nothing to rename, round or refuse.
    invalid = {row["position"] for row in rejected}
    valid = [json.loads(text) for line, text in enumerate(texts, 1) if line not in invalid]
    assert list(map(outline, stored)) == list(map(outline, valid))
