import gc
import json
import logging
import os
import signal
import sqlite3
import sys
from contextlib import closing
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from destination_ingress import ConfigError, InputError, Summary, load
from integration_tests.harness.convex import KEY


def settings():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return sys.getswitchinterval(), gc.get_threshold(), handlers, dict(os.environ)


def test_a_cursor_is_loaded_in_silence(convex, capfd, caplog, monkeypatch):
    # Importing the CDK, as other tests do, gives the root logger a handler that prints.
    monkeypatch.setattr(logging.root, "handlers", [caplog.handler])
    before = settings()
    with closing(sqlite3.connect(":memory:")) as database, caplog.at_level(logging.WARNING):
        cursor = database.execute("select 1 as id, 9007199254740993 as n union select 2, null")
        summary = load(cursor, table="orders", key="id", config=convex.config())
    assert isinstance(summary, Summary)
    assert (summary.received, summary.stored, summary.deleted, summary.rejected) == (2, 2, 0, 0)
    assert convex.rows("orders", by="id") == [
        {"id": 1, "n": "9007199254740993"},
        {"id": 2, "n": None},
    ]
    assert summary.changed_values == 1 and 'field "n"' in caplog.text
    assert capfd.readouterr() == ("", "") and settings() == before


def test_a_data_frame_is_upserted_on_a_composite_key(convex):
    frame = pd.DataFrame({"day": [date(2026, 1, 31)] * 2, "shop": [1, 2], "sum": [1.5, None]})
    for _ in range(2):
        load(frame, "sales", key=["day", "shop"], config=convex.config())
    assert convex.rows("sales", by="shop") == [
        {"day": "2026-01-31", "shop": 1, "sum": 1.5},
        {"day": "2026-01-31", "shop": 2, "sum": None},
    ]


def test_the_config_may_be_a_path_or_the_environment(convex, tmp_path, monkeypatch):
    (path := tmp_path / "config.json").write_text(json.dumps(convex.config()))
    load([{"price": Decimal("19.99")}], "orders", config=path)
    monkeypatch.setenv("CONVEX_URL", convex.server.url)
    monkeypatch.setenv("CONVEX_DEPLOY_KEY", KEY)
    assert load([{"price": 1}], "orders", dry_run=True).dry_run
    load([{"price": 2}], "orders")
    assert convex.rows("orders", by="price") == [{"price": 2}, {"price": 19.99}]


@pytest.mark.parametrize("key", [None, "id"])
def test_rows_that_fail_overwrite_nothing_and_raise_their_own_error(convex, key):
    def failing():
        yield {"id": 3}
        raise ZeroDivisionError

    load([{"id": 1}, {"id": 2}], "orders", config=convex.config())
    with pytest.raises(ZeroDivisionError):
        load(failing(), "orders", key=key, mode="overwrite", config=convex.config())
    assert {1, 2} <= {row["id"] for row in convex.rows("orders")}
    load([{"id": 3}], "orders", key=key, mode="overwrite", config=convex.config())
    assert convex.rows("orders") == [{"id": 3}]


def test_failures_are_typed(convex):
    with pytest.raises(InputError, match="Row 2"):
        load([{"a": 1}, {"a": object()}], "orders", config=convex.config())
    assert convex.rows("orders") == [{"a": 1}]
    with pytest.raises(ConfigError, match="did not accept"):
        load([{"a": 1}], "orders", config=convex.config({"access_key": "another-key"}))
    for wrong in ({"mode": "upsert"}, {"mode": "replace"}, {"key": 7}, {"table": ""}):
        with pytest.raises(ConfigError):
            load([{"a": 1}], **{"table": "orders", "config": convex.config(), **wrong})


def test_dates_are_milliseconds_as_from_any_other_source(convex):
    rules = [{"stream": "orders", "fields": [{"source": "text", "as": "string"}]}]
    config = convex.config({"timestamps": "epoch_ms", "streams": rules})
    day = date(1970, 1, 2)
    rows = [{"n": 1, "at": None}, {"n": 2, "at": [datetime(1970, 1, 1, 0, 0, 1)], "text": day}]
    load(rows, "orders", config=config)
    load(pd.DataFrame({"n": [3], "at": [day], "text": [day]}), "orders", config=config)
    assert convex.rows("orders", by="n") == [
        {"n": 1, "at": None},
        {"n": 2, "at": [1000], "text": "1970-01-02"},
        {"n": 3, "at": 86_400_000, "text": "1970-01-02"},
    ]


def test_dates_are_milliseconds_whatever_holds_them(convex):
    day, config = date(1970, 1, 2), convex.config({"timestamps": "epoch_ms"})
    load([{"a": {day}, "b": np.array([day], "datetime64[D]")}], table="t", config=config)
    load(pd.DataFrame({"a": [[day]], "b": pd.Categorical([day])}), table="u", config=config)
    assert convex.rows("t") == [{"a": [86_400_000], "b": [86_400_000]}]
    assert convex.rows("u") == [{"a": [86_400_000], "b": 86_400_000}]
