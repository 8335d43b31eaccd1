"""Pinned for good: a changed name strands a user's table or field."""

import hashlib

import pytest

from destination_ingress.targets.convex.plan.collisions import ConvexNames
from destination_ingress.targets.convex.plan.naming import field_name, table_name


def digest(name):
    return hashlib.sha256(name.encode()).hexdigest()[:8]


@pytest.mark.parametrize(
    ("name", "table", "field"),
    [
        ("Users_2", "Users_2", "Users_2"),
        ("Order Items", "source_order_items", "Order Items"),
        ("2024_sales", "source_2024_sales", "2024_sales"),
        ("_creationTime", "source_creationtime", "source_creationtime"),
        ("$id", "source_id", "source_id"),
        ("___", "source_", "source_"),
        ("", "source_", ""),
        ("users\n", "source_users", "source_users"),
        ("Größe (cm)", "source_grosse_cm", "source_grosse_cm"),
        ("名前", "source_ming_qian", "source_ming_qian"),
        ("a" * 65, f"{'a' * 55}_{digest('a' * 65)}", "a" * 65),
        ("-" + "a" * 58, f"source_{'a' * 48}_{digest('-' + 'a' * 58)}", "-" + "a" * 58),
        ("a" * 1025, f"{'a' * 55}_{digest('a' * 1025)}", f"{'a' * 1015}_{digest('a' * 1025)}"),
    ],
    ids=lambda text: text[:20],
)
def test_names_are_pinned_and_renaming_twice_changes_nothing(name, table, field):
    assert (table_name((None, name)), field_name(name)) == (table, field)
    assert (table_name((None, table)), field_name(field)) == (table, field)


def test_the_namespace_is_joined_before_the_rule_applies():
    assert table_name(("shop", "users")) == "shop_users"
    assert table_name(("my shop", "Users")) == "source_my_shop_users"


@pytest.mark.parametrize(
    ("listed", "key", "present", "stored"),
    [
        ([], (), ["_id", "source_id"], ["source_source_id", "source_id"]),
        (["_id", "source_id"], (), ["_id"], ["source_source_id"]),
        ([], (), ["_id", "$id"], [f"source_id_{digest('_id')}", f"source_id_{digest('$id')}"]),
        (["_id"], (), ["_id", "$id"], ["source_id", f"source_id_{digest('$id')}"]),
        (["$id"], ["_id"], ["_id", "$id"], ["source_id", f"source_id_{digest('$id')}"]),
        ([], ["_id"], ["_id", "source_id"], ["source_id", f"source_id_{digest('source_id')}"]),
        (["source_a_b"], ["a b"], ["a b"], ["source_source_a_b"]),
        ([], (), ["_ab_cdc_lsn"], ["ab_cdc_lsn"]),
        (
            [],
            (),
            ["_ab_cdc_lsn", "ab_cdc_lsn"],
            [f"ab_cdc_lsn_{digest('_ab_cdc_lsn')}", "ab_cdc_lsn"],
        ),
    ],
)
def test_collisions_are_pinned(listed, key, present, stored):
    rules = ConvexNames(listed={*listed, *key}, key_names=set(key), is_top=True, drops_cdc=False)
    names = rules.of(set(present))
    assert [names[name] for name in present] == stored
