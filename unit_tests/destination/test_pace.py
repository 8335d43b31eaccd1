import math

import pytest

from destination_ingress.targets.convex.api.pacing import Pacer, request_limits, write_budget
from destination_ingress.targets.convex.settings import ConvexSettings
from destination_ingress.targets.semilayer.rate_limit import SlidingWindow

MIB = 2**20


@pytest.mark.parametrize(
    ("url", "setting", "budget"),
    [
        ("https://happy-otter-123.convex.cloud", None, 3 * MIB),
        ("https://happy-otter-123.eu-west-1.CONVEX.cloud/", None, 3 * MIB),
        ("https://happy-otter-123.convex.cloud", 0, math.inf),
        ("https://convex.cloud.example.com", None, math.inf),
        ("http://127.0.0.1:3210", 0.5, MIB / 2),
    ],
)
def test_only_hosted_deployments_are_paced_by_default(url, setting, budget):
    settings = ConvexSettings(
        type="convex", deployment_url=url, access_key="k", max_write_mib_per_second=setting
    )
    assert write_budget(settings) == budget


def test_no_second_holds_much_more_than_the_budget_even_after_a_pause(clock):
    size = request_limits(3 * MIB, 4).bytes_per_request
    pacer, times = Pacer(3 * MIB, clock.now, clock.sleep), []
    for number in range(100):
        clock.sleep(30 * (number == 50))
        pacer.wait_to_write(body_bytes=size, rows=1)
        times.append(clock.now())
    busiest = max(sum(start <= time < start + 1 for time in times) for start in times)
    assert 0.9 * 3 * MIB < busiest * size < 1.15 * 3 * MIB


def test_no_minute_holds_more_requests_than_allowed(clock):
    window, times = SlidingWindow(10, 60, clock.now, clock.sleep), []
    for _ in range(25):
        window.wait_for_turn()
        times.append(clock.now())
        clock.sleep(0.5)
        window.request_ended()
    assert times[9] == 4.5
    assert all(60 < later - earlier < 61 for earlier, later in zip(times, times[10:], strict=False))
