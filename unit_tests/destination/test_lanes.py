import math
import weakref

import pytest

from connector_kit.catalog import Stream
from destination_ingress.pipeline.lanes import LINGER_SECONDS, Lanes
from destination_ingress.records import Payload, Record
from destination_ingress.targets.base import Limits


def lanes_with(sizes, lane=None, **limits):
    defaults = {"weight_per_request": 3, "bytes_per_request": 100, "concurrent_requests": 2}
    lanes = Lanes(Limits(**defaults | limits))
    stream = Stream(name="t")
    records = [
        Payload(Record(stream, n, b""), b"x" * size, lane) for n, size in enumerate(sizes, 1)
    ]
    lanes.add(records[:2], now=0)
    lanes.add(records[2:], now=0.5)
    return lanes


def positions(batch):
    return batch and [payload.record.position for payload in batch.payloads]


def test_batches_keep_to_both_limits_and_an_oversized_record_goes_alone():
    lanes, batches = lanes_with([1, 1, 1, 1, 99, 1, 500, 1]), []
    while batch := lanes.take(0, hurry=True):
        batches.append(positions(batch))
        lanes.done(batch)
    assert batches == [[1, 2, 3], [4, 5], [6], [7], [8]]
    assert (lanes.idle, lanes.memory) == (True, 0)


def test_a_batch_that_is_not_full_waits_from_its_own_first_record():
    lanes = lanes_with([1] * 4)
    assert positions(lanes.take(0.5, hurry=False)) == [1, 2, 3]
    assert lanes.take(LINGER_SECONDS, hurry=False) is None
    assert positions(lanes.take(lanes.next_due(), hurry=False)) == [4]


def test_scarce_requests_are_spaced_out_unless_they_are_full():
    lanes = lanes_with([1] * 7, "lens", partial_gap_seconds=6)
    for _ in range(2):
        lanes.done(lanes.take(1, hurry=False))
    assert lanes.next_due() == 7


def test_a_named_lane_has_one_request_in_flight():
    lanes = lanes_with([1] * 9, "key")
    first = lanes.take(0, hurry=True)
    assert (lanes.take(0, hurry=True), lanes.next_due()) == (None, math.inf)
    lanes.done(first)
    assert positions(lanes.take(0, hurry=True)) == [4, 5, 6]


def test_an_overtaken_batch_still_holds_the_oldest_position():
    lanes = lanes_with([1] * 9)
    first, second = lanes.take(0, hurry=True), lanes.take(0, hurry=True)
    assert lanes.take(0, hurry=True) is None
    lanes.done(second)
    assert lanes.oldest_position == 1
    lanes.done(first)
    assert lanes.oldest_position == 7


def test_payloads_that_join_out_of_turn_still_hold_the_oldest_position():
    lanes, stream = lanes_with([]), Stream(name="t")
    for numbers in ([2, 9], [1, 3, 4, 5]):
        lanes.add([Payload(Record(stream, n, b""), b"x") for n in numbers], now=0)
    assert lanes.oldest_position == 1
    lanes.done(lanes.take(0, hurry=True))
    assert lanes.oldest_position == 2


@pytest.mark.parametrize(("is_stalled", "most_alive"), [(False, 1), (True, 32)])
def test_settled_payloads_are_let_go_even_behind_a_stalled_lane(is_stalled, most_alive):
    lanes, alive, body = lanes_with([1] * is_stalled, "stalled"), weakref.WeakSet(), b"x" * 2**19
    assert bool(lanes.take(0, hurry=True)) == is_stalled
    for position in range(2, 200, 2):
        alive.add(stream := Stream(name="t"))
        lanes.add([Payload(Record(stream, position + n, b""), body, n) for n in range(2)], now=0)
        while batch := lanes.take(0, hurry=True):
            lanes.done(batch)
        assert len(alive) <= most_alive


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([0, 1, 0], [[1, 2, 3]]),
        ([0, 1, 0, 1], [[1, 3], [2, 4]]),  # One request cannot take them.
        (["lens", 1, 0], [[1], [2, 3]]),
    ],
)
def test_the_last_few_of_numbered_lanes_share_a_request_in_their_order(names, expected):
    lanes, stream = lanes_with([]), Stream(name="t")
    lanes.add([Payload(Record(stream, n, b""), b"x", name) for n, name in enumerate(names, 1)], 0)
    lanes.join_the_few()
    assert list(iter(lambda: positions(lanes.take(0, hurry=True)), None)) == expected


def test_lanes_are_not_joined_past_a_request_in_flight():
    lanes, stream = lanes_with([1], 1), Stream(name="t")
    lanes.take(0, hurry=True)
    lanes.add([Payload(Record(stream, 2 + name, b""), b"x", name) for name in (0, 1)], 0)
    lanes.join_the_few()
    assert positions(lanes.take(0, hurry=True)) == [2]
