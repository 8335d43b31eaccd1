"""What a source's messages prove of each stream, and which of its lines may be skipped."""

import pytest

from connector_kit.catalog import Stream
from destination_ingress.sources.airbyte.messages import Parser
from destination_ingress.sources.airbyte.proof import Proof
from destination_ingress.sources.base import Outcome
from integration_tests.harness.messages import feed, record, status

WHOLE, FAILED, UNKNOWN = Outcome.WHOLE, Outcome.FAILED, Outcome.UNKNOWN
A, B = Stream(name="a", mode="overwrite"), Stream(name="b", mode="overwrite")
ROW, STARTED, COMPLETE = record("a", {"n": 1}), status("a", "STARTED"), status("a", "COMPLETE")
ERROR_LOG = {"type": "LOG", "log": {"level": "ERROR", "message": "Token expired"}}
ERROR_TRACE = {"type": "TRACE", "trace": {"type": "ERROR", "error": {"message": "502"}}}


def at(position, name="a"):
    body = {"stream_descriptor": {"name": name}, "stream_state": position}
    return {"type": "STATE", "state": {"type": "STREAM", "stream": body}}


FINAL = at({"__ab_full_refresh_sync_complete": True})


def end_of(messages, streams=(A,), *, on_platform=False):
    """The same whether the messages come in one block or in many."""
    ends = []
    for texts in ([feed(messages)], [feed([message]) for message in messages]):
        parser, proof = Parser(streams, print), Proof(list(streams), on_platform=on_platform)
        for text in texts:
            block = parser.parse(text)
            assert block.error is None
            proof.observe(block)
        ends.append(proof.end())
    assert ends[0] == ends[1]
    return ends[0]


@pytest.mark.parametrize(
    ("messages", "outcome"),
    [
        ([STARTED, ROW, COMPLETE], WHOLE),
        ([COMPLETE], WHOLE),
        ([status("HttpClient", "RUNNING"), ROW, COMPLETE], WHOLE),
        ([ROW, COMPLETE, status("a", "RUNNING")], WHOLE),
        ([], UNKNOWN),
        ([ROW], UNKNOWN),
        ([ROW, FINAL], UNKNOWN),
        ([status("HttpClient", "RUNNING")], UNKNOWN),
        ([ROW, COMPLETE, ROW], UNKNOWN),
        ([ERROR_LOG, ROW, COMPLETE], UNKNOWN),
        ([ROW, COMPLETE, ERROR_LOG], UNKNOWN),
        ([ERROR_TRACE, ROW, COMPLETE], UNKNOWN),
        ([ROW, COMPLETE, status("other", "INCOMPLETE")], UNKNOWN),
        ([ROW, ERROR_TRACE], FAILED),
        ([STARTED, ROW], FAILED),
        ([status("a", "RUNNING"), ROW], FAILED),
        ([ROW, COMPLETE, STARTED], FAILED),
        ([status("a", "INCOMPLETE"), COMPLETE], FAILED),
        ([status("other", "STARTED"), ROW], FAILED),
    ],
)
def test_only_complete_with_no_sign_of_failure_proves_a_stream(messages, outcome):
    end = end_of(messages)
    assert (end.outcome_of(A.id), end.outcome is FAILED) == (outcome, outcome is FAILED)


@pytest.mark.parametrize("rest", [[], [status("b", "STARTED")]])
def test_a_source_that_dies_later_has_proved_nothing(rest):
    assert end_of([ROW, COMPLETE, *rest], [A, B]).streams == {A.id: UNKNOWN, B.id: FAILED}


@pytest.mark.parametrize(
    ("messages", "outcome"),
    [
        ([], WHOLE),
        ([at(None)], WHOLE),
        ([at(None, "b")], WHOLE),
        ([{"type": "STATE", "state": {"type": "LEGACY", "data": {}}}], WHOLE),
        ([ROW, at({"page": 1}), ROW, FINAL], WHOLE),
        ([ROW, at({})], WHOLE),
        ([ROW], UNKNOWN),
        ([at({"page": 1}, "b")], UNKNOWN),
        ([ROW, at({"page": 1})], UNKNOWN),
        ([ROW, FINAL, ROW], UNKNOWN),
        ([ROW, at({}), ROW, at({})], UNKNOWN),
        ([ROW, at({"__ab_no_cursor_state_message": True})], UNKNOWN),
        ([ROW, at({"states": [{"cursor": {"__ab_full_refresh_sync_complete": True}}]})], UNKNOWN),
    ],
)
def test_on_the_platform_a_clear_or_a_final_state_proves_it(messages, outcome):
    assert end_of(messages, [A, B], on_platform=True).outcome_of(A.id) is outcome


def test_empty_input_is_no_clear_if_the_catalog_also_appends():
    assert end_of([], [A, Stream(name="b")], on_platform=True).outcome_of(A.id) is UNKNOWN


@pytest.mark.parametrize(("generation", "outcome"), [(3, FAILED), (None, UNKNOWN)])
def test_only_the_platforms_refresh_fails_without_complete(generation, outcome):
    refreshed = Stream(name="a", is_refreshed=True, minimum_generation_id=generation)
    assert end_of([ROW], [refreshed], on_platform=True).outcome_of(A.id) is outcome


@pytest.mark.parametrize(
    "stray", [b"{'id': 1}", b"{", b"{retrying}", b'{"level": "info", "msg": "cut', b'{"a":"\xe9"}']
)
def test_a_stray_line_that_starts_with_a_brace_is_skipped(stray):
    assert end_of([stray, ROW, stray, COMPLETE]).outcome_of(A.id) is WHOLE


@pytest.mark.parametrize(
    "line", [ROW, b'{"record": {"data": {"n": 1}, "stream": "a"}, "type": "RECORD"}']
)
def test_a_record_that_is_cut_anywhere_is_never_skipped(line):
    for length in range(1, len(line)):
        head, tail = line[:length], line[length:]
        texts = [head, head + b"stray\n" + tail + b"\n", head + ROW + b"\n"]
        for text in texts + [head + b"\n"] * (length > 1):
            assert Parser([A], print).parse(feed([STARTED]) + text).error, text
