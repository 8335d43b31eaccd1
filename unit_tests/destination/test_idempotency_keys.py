"""Pinned for good: a changed key books every document again."""

import hashlib

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from destination_ingress.targets.backfill.keys import idempotency_key

LONG = "shop:customers:" + "x" * 300


@pytest.mark.parametrize(
    ("parts", "key"),
    [
        (["cus_1.a-b~"], "shop:customers:cus_1.a-b~"),
        (["é:\n"], "shop:customers:%C3%A9%3A%0A"),
        (["a,b", None, ""], "shop:customers:a%2Cb,!null,"),
        (["x" * 300], f"{LONG[:183]}!sha256-{hashlib.sha256(LONG.encode()).hexdigest()}"),
    ],
    ids=["plain", "escaped", "composite", "long"],
)
def test_keys_are_pinned(parts, key):
    assert idempotency_key("shop", "customers", parts) == key


def test_a_key_with_content_is_pinned():
    key = idempotency_key("my:shop", "customers", ["1"], b"{}")
    assert key == "my%3Ashop:customers:1:44136fa355b3678a1146ad16f7e8649e"


parts = (
    st.none() | st.text("a,:%!é\n ", max_size=3) | st.sampled_from(["!null", "é" * 100, "é" * 101])
)


@seed(1)
@settings(database=None)
@given(st.sets(st.lists(parts, min_size=1, max_size=3).map(tuple), min_size=2))
def test_distinct_ids_get_distinct_header_safe_keys(ids):
    keys = {idempotency_key("shop", "customers", id_) for id_ in ids}
    assert len(keys) == len(ids)
    assert all(len(key) <= 255 and all("!" <= char <= "~" for char in key) for key in keys)
