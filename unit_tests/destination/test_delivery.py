import pytest

from connector_kit.catalog import Stream
from connector_kit.output import Output
from destination_ingress.pipeline.delivery import Delivery
from destination_ingress.records import Cause, Payload, Record, Rejection, position_of
from destination_ingress.report.report import Report
from destination_ingress.targets.base import BatchRefused, halves

STREAM = Stream(name="t")
FAULT = Cause("bad", "it is bad")


class Delivered:
    """One batch of records 1 to `count`. `judge` gives a request's refusal, if it has one."""

    def __init__(self, count, judge, *, stop=False):
        self.requests, self.logged, self._judge = [], [], judge
        report = Report(Output(self.logged.append), [STREAM])
        batch = [Payload(Record(STREAM, n, b""), b"") for n in range(1, count + 1)]
        receipt = Delivery(self._request, report, stop_at_refusal=stop).job(batch)()
        self.stored = list(map(position_of, receipt.stored))
        self.rejected = list(map(position_of, receipt.rejections))

    def _request(self, batch):
        def send():
            self.requests.append(list(map(position_of, batch)))
            if refusal := self._judge(batch):
                raise refusal

        return send


def refusing(*bad, names_them=False):
    def judge(batch):
        culprits = [Rejection(p.record, FAULT) for p in batch if position_of(p) in bad]
        return culprits and BatchRefused(FAULT, culprits if names_them else ())

    return judge


def test_an_unnamed_culprit_is_found_by_halving():
    delivered = Delivered(64, refusing(40))
    assert (delivered.stored, delivered.rejected) == ([*range(1, 40), *range(41, 65)], [40])
    assert len(delivered.requests) == 1 + 2 * 6


def test_named_culprits_cost_one_more_request():
    delivered = Delivered(5, refusing(2, 4, names_them=True))
    assert (delivered.requests, delivered.rejected) == ([[1, 2, 3, 4, 5], [1, 3, 5]], [2, 4])


@pytest.mark.parametrize("names_them", [False, True])
def test_a_sync_that_stops_stores_only_what_came_before_the_first_culprit(names_them):
    delivered = Delivered(8, refusing(4, 7, names_them=names_them), stop=True)
    assert (delivered.stored, delivered.rejected) == ([1, 2, 3], [4])


@pytest.mark.parametrize("stop", [False, True])
def test_a_split_blames_no_record_and_keeps_the_order(stop):
    def judge(batch):
        return len(batch) > 2 and BatchRefused(FAULT, resend=halves(batch))

    delivered = Delivered(7, judge, stop=stop)
    assert (delivered.stored, delivered.rejected) == ([1, 2, 3, 4, 5, 6, 7], [])


@pytest.mark.parametrize(("bad", "alarms"), [(range(1, 31), 1), (range(1, 31, 2), 0)])
def test_only_an_unbroken_streak_of_refusals_raises_the_alarm(bad, alarms):
    logged = b"".join(Delivered(30, refusing(*bad)).logged)
    assert logged.count(b"EVERY RECORD IS BEING REFUSED") == alarms
