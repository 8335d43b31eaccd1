import json
import math

import pytest

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.pipeline.checkpoints import Checkpoints
from destination_ingress.pipeline.text_queue import TextQueue
from destination_ingress.records import Record, State
from destination_ingress.report.report import Report
from destination_ingress.state.rewind import Rewinder
from destination_ingress.state.sink import StateSink
from destination_ingress.targets.base import Mode

KEPT = Stream(name="kept")
OVERWRITTEN = Stream(name="over", mode="overwrite")
FOLLOWING = Stream(name="over", mode="overwrite", sync_mode="incremental")
REFRESHED = Stream(name="fresh", is_refreshed=True)


def entry(name, position):
    return '{"stream_descriptor":{"name":"%s"},"stream_state":%s}' % (name, position)  # noqa: UP031


def shared(position, *entries, name="global"):
    body = f'{{"shared_state":{position},"stream_states":[{",".join(entries)}]}}'
    return f'{{"state":{{"type":"GLOBAL","{name}":{body}}}}}'


def rewound(streams, text, stream=None):
    logs = []
    report = Report(Output(logs.append), streams)
    return Rewinder(streams, report).rewound(State(1, stream, text)), b"".join(logs).decode()


@pytest.mark.parametrize("name", ["global", "global_"])
def test_in_a_global_state_only_the_overwritten_streams_position_is_emptied(name):
    lsn, kept = '{"lsn": 1e999}', entry("kept", '{"n": 12345678901234567890.10}')
    text = shared(lsn, kept, entry("over", '{"n":5}'), name=name)
    assert rewound([KEPT, OVERWRITTEN], text) == (
        shared(lsn, kept, entry("over", {}), name=name),
        "",
    )


def test_a_shared_position_that_an_overwrite_follows_is_emptied_or_refused():
    text = shared('{"lsn":7}', entry("over", '{"n":5}'))
    assert rewound([FOLLOWING], text) == (shared("{}", entry("over", {})), "")
    for state in (text, '{"state":{"data":{"n":5}}}'):
        with pytest.raises(ConfigError, match="full_refresh"):
            rewound([FOLLOWING, KEPT], state)


def test_a_legacy_state_is_warned_of_and_emptied_if_it_can_be():
    text = '{"state":{"data":{"n":5}}}'
    for streams, wanted in ([OVERWRITTEN], '{"state":{"data":{}}}'), ([OVERWRITTEN, KEPT], text):
        echoed, logs = rewound(streams, text)
        assert (echoed, "legacy" in logs) == (wanted, True)
    assert rewound([KEPT], text) == (text, "")


class Deferred(Mode):
    is_deferred = True


def released(late, *, keeps_latest, covers=lambda stream: stream.id):
    """The states saved before the end, and all of them, of: late, KEPT, late."""
    saved = []
    writers = {KEPT: Mode(), late: Deferred()}
    sink = StateSink(
        lambda line: saved.append(json.loads(line)["n"]),
        keeps_latest,
        keeps_position_of=lambda s: s is not OVERWRITTEN,
    )
    checkpoints = Checkpoints(writers, Report(Output(lambda _: None), writers), sink)
    for n, stream in enumerate([late, KEPT, late], 1):
        state = State(2 * n, covers(stream), f'{{"n":{n},"state":{{}}}}', has_id=True)
        checkpoints.receive([Record(stream, 2 * n - 1, b"{}")], [state])
    checkpoints.release(settled_before=math.inf)
    early = saved[:]
    checkpoints.release_all()
    return early, saved


@pytest.mark.parametrize("late", [OVERWRITTEN, REFRESHED])
def test_echoed_states_stay_in_one_order_behind_a_swap(late):
    assert released(late, keeps_latest=False) == ([], [1, 2, 3])


def test_a_place_that_keeps_the_latest_waits_only_for_a_refreshed_streams_own():
    assert released(OVERWRITTEN, keeps_latest=True) == ([1, 2, 3], [1, 2, 3])
    assert released(REFRESHED, keeps_latest=True) == ([2], [2, 3])
    assert released(REFRESHED, keeps_latest=True, covers=lambda _: None) == ([], [3])


def test_texts_past_the_memory_limit_come_back_from_disk_in_order():
    queue, texts = TextQueue(memory_bytes=10), [b"%d" % n * (n % 7) for n in range(200)]
    popped = []
    for n, text in enumerate(texts):
        queue.push(text)
        assert sum(len(each) for each in queue._entries if isinstance(each, bytes)) <= 10
        while n % 9 == 0 and len(queue) > n % 4:
            popped.append(queue.pop())
    popped += [queue.pop() for _ in range(len(queue))]
    assert (popped, queue.size) == (texts, 0)
    queue.close()


def test_a_streams_time_includes_its_upload_and_its_last_retries(clock):
    report = Report(Output(lambda _: None), [OVERWRITTEN, KEPT], clock=lambda: clock.now() + 1)
    with report.summarising():
        for stream in report.tallies:
            report.received(stream, 1)
        with report.finishing(OVERWRITTEN):
            clock.sleep(200)
            report.count(OVERWRITTEN, stored=1)
        clock.sleep(97)
    assert [report.columns(t)["time"] for t in report.tallies.values()] == ["200.0 s", "297.0 s"]
