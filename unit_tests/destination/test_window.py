import pytest

from destination_ingress.targets.convex.deployment.pacing import transaction_limits
from destination_ingress.targets.convex.deployment.window import Window
from unit_tests.destination.simulation import Server, Sync

JITTER = 0.008
START_UP_SECONDS = 0.8  # Of the process, which the benchmark counts.


def busy(per_row=75e-6, **more):
    return Server(round_trip=0.03, cores=1, per_row=per_row, **more)


def link(round_trip=0.03, **more):
    return Server(round_trip=round_trip, cores=4, per_row=50e-6, **more)


@pytest.mark.parametrize(("per_row", "keyed"), [(75e-6, False), (220e-6, True)])
@pytest.mark.parametrize("most", [4, 8, 32])
def test_a_busy_server_is_kept_busy_and_the_app_barely_waits(per_row, keyed, most):
    server = busy(per_row)
    sync = Sync(server, 60_000, keyed=keyed, most=most, jitter=JITTER)
    assert sync.rate > 0.95 * server.limit
    assert server.app_wait() < 2 * 0.97 * 1000 * per_row  # The baseline sends 1,000 rows at a time.


@pytest.mark.parametrize("keyed", [False, True])
def test_a_server_with_more_cores_is_filled(keyed):
    server = link()
    sync = Sync(server, 1_000_000, keyed=keyed, jitter=JITTER)
    assert 1_000_000 / (sync.seconds + START_UP_SECONDS) > 0.88 * server.limit


def test_a_short_sync_reaches_full_speed_within_half_a_second():
    server = link()
    assert Sync(server, 100_000, jitter=JITTER).seconds < 100_000 / server.limit + 0.5


def test_a_far_server_is_filled_sooner_than_by_four_full_requests_at_a_time():
    server = Server(round_trip=0.3, cores=16, per_row=50e-6)
    seconds_a_round = server.round_trip + 8000 * server.per_row
    assert Sync(server, 600_000, jitter=JITTER).rate > 4 * 8000 / seconds_a_round


def test_a_far_and_busy_server_is_not_flooded_by_the_quick_start():
    server = Server(round_trip=0.15, cores=1, per_row=75e-6)
    assert Sync(server, 150_000, jitter=JITTER).rate > 0.9 * server.limit
    assert server.app_wait() < 0.15


def test_a_far_server_gets_large_requests_but_none_over_a_transaction_or_the_limit():
    sync = Sync(link(round_trip=0.3), 600_000, most=3)
    assert 7000 < max(rows for _, rows, _ in sync.sent) <= 8000
    assert max(in_flight for *_, in_flight in sync.sent) == 3


@pytest.mark.parametrize(
    "server",
    [
        Server(round_trip=0.002, cores=8, per_row=1e-3),
        Server(round_trip=0.03, cores=8, per_row=50e-6, per_request=0.3),
    ],
    ids=["slow rows", "slow commits"],
)
def test_a_slow_server_is_not_taken_for_a_crowded_one(server):
    sync = Sync(server, 60_000, keyed=True, jitter=0.002)
    assert max(in_flight for *_, in_flight in sync.sent) == 8


def test_a_slow_commit_is_shared_among_more_rows():
    server = Server(round_trip=0.03, cores=8, per_row=50e-6, per_request=0.2)
    assert Sync(server, 400_000, jitter=0.002).sent[-9][1] > 2000


def test_a_server_that_slows_down_gets_less_and_then_more_again():
    server = link(slowdown=lambda now: 8 if 2 < now < 12 else 1)
    sync = Sync(server, 800_000, jitter=0.002)
    assert server.app_wait(6, 12) < 0.5
    assert sum(rows for time, rows, _ in sync.sent if 14 <= time < 16) > 0.9 * 2 * server.limit


def test_a_slow_source_earns_no_room_for_a_later_burst():
    server = busy()
    Sync(server, 90_000, source=lambda now: now * 3000 if now < 20 else 90_000, jitter=0.002)
    assert server.app_wait(start=20) < 0.15


def test_a_server_that_outruns_the_source_gets_few_large_requests():
    server = Server(round_trip=0.001, cores=1, per_row=1e-6)
    sync = Sync(server, 400_000, source=lambda now: now * 100_000, jitter=0.002)
    assert len(sync.sent) < 1.5 * 400_000 / 8000


def test_large_requests_end_when_such_a_server_slows_down():
    server = busy(5e-6, slowdown=lambda now: 1 if now < 2 else 15)
    sync = Sync(server, 300_000, source=lambda now: now * 80_000, jitter=0.002)
    assert max(rows for _, rows, _ in sync.sent) > 5000
    assert server.app_wait(start=3.5) < 0.15
    assert sum(rows for time, rows, _ in sync.sent if 5 <= time < 9) > 0.9 * 4 / 75e-6


def test_a_failed_attempt_changes_nothing():
    window = Window(transaction_limits(8))
    before = window.limits
    window.lose(window.depart(1 / 8, now=0))
    assert window.limits == before
    assert window.depart(1 / 8, now=60).in_flight == 1 / 8
