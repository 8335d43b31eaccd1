"""The pipeline on one thread: each test says which request ends next, and the clock is its own."""

import json

import pytest

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, TransientError
from connector_kit.output import Output
from destination_ingress.pipeline.lanes import LINGER_SECONDS
from destination_ingress.pipeline.loop import Pipeline
from destination_ingress.records import Cause, Payload, Record, State
from destination_ingress.report.rejects import RejectedRecords, Rejects
from destination_ingress.report.report import Report
from destination_ingress.sources.base import Block, End, Outcome, Reading
from destination_ingress.state.sink import StateSink
from destination_ingress.targets.base import BatchRefused, Limits, Mode, Target, encode_each

STREAM = Stream(name="t")
STATE = None  # In a block, between records. A record is a number, or a key and a number.


class Sync(Target, Reading, RejectedRecords):
    """All that surrounds the pipeline: its feed, its target, its workers and its clock."""

    def __init__(self, clock, *blocks, per_request=2, concurrent=3):
        """A block that is a number is a quiet spell of that many seconds."""
        self.limits = Limits(
            weight_per_request=per_request, bytes_per_request=1000, concurrent_requests=concurrent
        )
        self.stored, self.set_aside, self.echoes, self.most_in_flight = [], [], [], 0
        self.next_to_end = lambda jobs: 0
        self.meet = lambda numbers: None
        self.unsettled = []  # How many records were read and not stored, as each block was taken.
        self._clock, self._blocks, self._jobs = clock, list(blocks), []
        self._position = self._read = self._quiet_until = 0

    def run(self, *, stop_at_invalid=True, **options):
        report = Report(Output(lambda _: None), [STREAM])
        return Pipeline(
            self,
            {STREAM: Mode()},
            StateSink(self._echo),
            report,
            Rejects(self, report, None),
            stop_at_invalid=stop_at_invalid,
            clock=self._clock.now,
            workers=self,
            **options,
        ).run(self)

    def _echo(self, line):
        """Notes the state's position, what was stored by then, and the time."""
        self.echoes.append((json.loads(line)["state"]["id"], [*self.stored], self._clock.now()))

    def take(self):
        if self._blocks and not isinstance(self._blocks[0], list):
            self._quiet_until = self._clock.now() + self._blocks.pop(0)
        if self._clock.now() < self._quiet_until:
            return None
        if not self._blocks:
            return End(Outcome.WHOLE)
        self.unsettled.append(self._read - len(self.stored))
        block = Block()
        for item in self._blocks.pop(0):
            self._position += 1
            if item is STATE:
                text = json.dumps({"type": "STATE", "state": {"id": self._position}})
                block.states.append(State(self._position, STREAM.id, text, has_id=True))
            else:
                block.records.append(Record(STREAM, self._position, json.dumps(item).encode()))
        self._read += len(block.records)
        return block

    def encode(self, records):
        def encode_one(record):
            item = json.loads(record.data)
            key, number = item if isinstance(item, list) else (None, item)
            return Payload(record, b"%d" % number, key)

        return encode_each(records, encode_one)

    def request(self, batch):
        def send():
            numbers = [int(payload.body) for payload in batch]
            self.meet(numbers)
            self.stored += numbers

        return send

    def keep(self, entries):
        self.set_aside += [int(entry["record"]) for entry in entries]
        return True

    def submit(self, job):
        self._jobs.append(job)
        self.most_in_flight = max(self.most_in_flight, len(self._jobs))

    def results(self, wait_seconds):
        """The server is slow: a request ends only when the pipeline has nothing else to do."""
        if wait_seconds == 0:
            return
        if self._jobs:
            yield self._jobs.pop(self.next_to_end(self._jobs))()
            return
        waits = [w for w in (wait_seconds, self._quiet_until - self._clock.now()) if w and w > 0]
        assert waits, "The pipeline would wait for ever."
        self._clock.sleep(min(waits))

    def close(self, *_failure):
        pass

    def wake(self):
        pass


def latest_first(jobs):
    return -1


def refusing(*culprits):
    def meet(numbers):
        if set(culprits) & set(numbers):
            raise BatchRefused(Cause("bad", "it is bad"))

    return meet


def test_a_state_waits_for_a_slow_request_that_later_ones_overtake(clock):
    sync = Sync(clock, [1, 2, STATE, 3, 4, STATE, 5, 6, STATE, 7, 8, STATE], concurrent=4)
    order = iter([0, 1, 1, 0])
    sync.next_to_end = lambda jobs: next(order)
    sync.run()
    everything = [1, 2, 5, 6, 7, 8, 3, 4]
    assert sync.echoes == [(3, [1, 2], 0), *[(state, everything, 0) for state in (6, 9, 12)]]


def test_no_state_passes_a_request_that_fails_after_later_ones_overtook_it(clock):
    def fail_the_second(numbers):
        if 3 in numbers:
            raise TransientError("Gave up.")

    sync = Sync(clock, [1, 2, STATE, 3, 4, STATE, 5, 6, STATE])
    order = iter([0, 1, 0])
    sync.next_to_end, sync.meet = lambda jobs: next(order), fail_the_second
    with pytest.raises(TransientError):
        sync.run()
    assert (sync.stored, sync.echoes) == ([1, 2, 5, 6], [(3, [1, 2], 0)])


def test_a_quiet_sources_state_is_echoed_once_its_record_has_lingered(clock):
    sync = Sync(clock, [1, STATE], 60, [2, STATE])
    sync.run()
    assert sync.echoes == [(2, [1], LINGER_SECONDS), (4, [1, 2], 60)]


def test_one_keys_records_stay_in_order_while_others_overtake(clock):
    sync = Sync(clock, [("ab"[n % 2], n) for n in range(12)])
    sync.next_to_end = latest_first
    sync.run()
    assert sync.stored == [1, 3, 5, 7, 9, 11, 0, 2, 4, 6, 8, 10]


def test_a_slow_target_pauses_the_reading(clock):
    blocks = [[n, n + 1] for n in range(0, 200, 2)]
    roomy, tight = Sync(clock, *blocks), Sync(clock, *blocks)
    roomy.run()
    tight.run(buffer_bytes=3000)
    assert max(tight.unsettled) < 10 < 190 < max(roomy.unsettled)
    assert tight.stored == list(range(200))


def test_states_alone_never_fill_the_buffer(clock):
    sync = Sync(clock, [1, *[STATE] * 50], [STATE] * 50, [2, STATE])
    sync.run(buffer_bytes=2000)
    assert len(sync.echoes) == 101


def test_each_request_is_cut_to_the_limits_of_its_moment(clock):
    sync, sizes = Sync(clock, list(range(14))), []
    sync.meet = lambda numbers: sizes.append(len(numbers))
    sync.current_limits = lambda: Limits(
        weight_per_request=2 * 2 ** len(sizes), bytes_per_request=1000, concurrent_requests=1
    )
    sync.run()
    assert sizes == [2, 4, 8]


@pytest.mark.parametrize(("records", "in_flight"), [(48, 2), (4, 4)])
def test_small_requests_take_only_their_share_of_the_window(clock, records, in_flight):
    sync = Sync(clock, [(f"lane {n % 4}", n) for n in range(records)])
    sync.limits = Limits(
        weight_per_request=6, bytes_per_request=1000, concurrent_requests=8, full_requests=2
    )
    sync.run()
    assert sync.most_in_flight == in_flight


def test_the_earliest_refused_record_fails_the_sync_after_all_before_it(clock):
    sync = Sync(clock, [1, STATE, 2, 3, STATE, 4, 5, STATE, 6, STATE])
    sync.next_to_end, sync.meet = latest_first, refusing(4, 6)
    with pytest.raises(ConfigError, match="on line 6"):
        sync.run()
    assert {1, 2, 3} <= set(sync.stored)
    assert [state for state, *_ in sync.echoes] == [2, 5]


def test_a_refused_record_is_set_aside_and_the_rest_is_stored_once(clock):
    sync = Sync(clock, [*range(1, 9), STATE], per_request=8)
    sync.meet = refusing(3, 8)
    summary = sync.run(stop_at_invalid=False)
    assert (sync.set_aside, sync.echoes) == ([3, 8], [(9, [1, 2, 4, 5, 6, 7], 0)])
    assert (summary.stored, summary.rejected) == (6, 2)
