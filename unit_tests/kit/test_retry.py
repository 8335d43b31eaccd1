import pytest

from connector_kit.errors import ConfigError
from connector_kit.http import HttpClient, parse_retry_after
from connector_kit.output import Output
from connector_kit.retry import AttemptFailed, RetriesExhausted, Retry, RetryPolicy


def exhaust(clock, failure, **rules):
    def attempt():
        raise failure

    with pytest.raises(RetriesExhausted):
        RetryPolicy(clock=clock.now, sleep=clock.sleep, **rules).run(attempt, lambda *_: None)
    return clock.sleeps


def test_waits_grow_with_jitter_to_a_cap_and_end_at_the_deadline(clock):
    waits = exhaust(clock, AttemptFailed("", Retry.SAFE))
    assert waits[0] <= 0.25 < 15 <= waits[-1] <= max(waits) <= 30
    assert len(set(waits)) == len(waits)
    assert 270 <= sum(waits) <= 300


def test_retry_after_is_a_minimum_and_one_past_the_deadline_ends_at_once(clock):
    assert exhaust(clock, AttemptFailed("", Retry.SAFE, retry_after=3600)) == []
    assert exhaust(clock, AttemptFailed("", Retry.SAFE, retry_after=120)) == [120, 120]


def test_a_failure_that_may_be_permanent_gets_few_attempts(clock):
    assert len(exhaust(clock, AttemptFailed("", Retry.UNKNOWN_OUTCOME, max_attempts=3))) == 2


def test_an_index_being_built_gets_the_longer_deadline(clock):
    assert sum(exhaust(clock, AttemptFailed("", Retry.NOT_READY), not_ready_seconds=3600)) > 3500


THROTTLED = AttemptFailed("", Retry.SAFE, status=429)
BUILDING = AttemptFailed("", Retry.NOT_READY, status=400)
GATEWAY = AttemptFailed("", Retry.UNKNOWN_OUTCOME, status=502)
BROKEN = AttemptFailed("", Retry.UNKNOWN_OUTCOME, status=500, max_attempts=6)


@pytest.mark.parametrize(
    "failures",
    [[THROTTLED] * 5 + [BROKEN], [GATEWAY] * 5 + [BROKEN], [BUILDING] * 60 + [GATEWAY] * 5],
)
def test_one_kind_of_failure_does_not_use_up_the_budget_of_another(clock, failures):
    left = list(failures)

    def attempt():
        if left:
            raise left.pop(0)
        return "stored"

    policy = RetryPolicy(clock=clock.now, sleep=clock.sleep, not_ready_seconds=3600)
    assert policy.run(attempt, lambda *_: None) == "stored"


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("7", 7),
        ("Thu, 01 Jan 1970 00:01:40 GMT", 60),
        ("Thu, 01 Jan 1970 00:00:00 GMT", 0),
        ("Thu, 01 Jan 99999 00:00:00 GMT", 0),
        *((nonsense, 0) for nonsense in ("", "soon", "-1", "nan", "inf")),
    ],
)
def test_retry_after_is_seconds_or_a_date(header, seconds):
    assert parse_retry_after(header, now=40) == seconds


def test_a_bad_setting_in_the_environment_is_named(monkeypatch):
    monkeypatch.setenv("CONNECTOR_RETRY_SECONDS", "5 min")
    with pytest.raises(ConfigError, match="CONNECTOR_RETRY_SECONDS"):
        RetryPolicy.from_environment()


@pytest.mark.parametrize(
    ("url", "warns"),
    [
        ("http://convex.invalid", True),
        ("https://convex.invalid", False),
        ("http://localhost:3210", False),
        ("http://127.0.0.2", False),
        ("http://[::1]:3210", False),
    ],
)
def test_plain_http_beyond_loopback_gets_a_warning(url, warns):
    lines = []
    HttpClient("Convex", url, {}, output=Output(lines.append), policy=RetryPolicy())  # No request.
    assert (b"unencrypted" in b"".join(lines)) == warns
