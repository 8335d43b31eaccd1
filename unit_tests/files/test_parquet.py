import gzip
import io
import sys
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq

MOMENT = datetime(2026, 1, 31, 10, 20, 30)
ID = UUID(int=7)


def parquet(options=None, **columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, row_group_size=2, **options or {})
    return file.getvalue()


TYPES = [
    (pa.int8(), 7, 7),
    (pa.int64(), 2**53, 2**53),
    (pa.float32(), 0.1, 0.1),
    (pa.decimal128(10, 2), Decimal("19.99"), 19.99),
    (pa.bool_(), False, False),
    (pa.large_string(), "é", "é"),
    (pa.dictionary(pa.int8(), pa.string()), "a", "a"),
    (pa.binary(), b"\xff\x00", "/wA="),
    (pa.uuid(), ID.bytes, str(ID)),
    (pa.json_(), '{"a":\n [1]}', {"a": [1]}),
    (pa.date32(), date(2026, 1, 31), "2026-01-31"),
    (pa.time32("ms"), time(10, 20), "10:20:00"),
    (pa.time64("ns"), 1, "00:00:00.000000001"),
    (pa.timestamp("ms"), MOMENT, "2026-01-31T10:20:30"),
    (pa.timestamp("us", "Europe/Oslo"), MOMENT, "2026-01-31T10:20:30+00:00"),
    (pa.timestamp("ns"), -1, "1969-12-31T23:59:59.999999999"),
    (pa.duration("ms"), timedelta(seconds=1.5), 1.5),
    (pa.list_(pa.timestamp("ns")), [MOMENT, None], ["2026-01-31T10:20:30", None]),
    (pa.list_(pa.float32()), [], []),
    (pa.struct({"a": pa.list_(pa.float32())}), {"a": [0.1]}, {"a": [0.1]}),
    (pa.map_(pa.int32(), pa.date32()), [(1, date(2026, 1, 31))], {"1": "2026-01-31"}),
    (pa.map_(pa.string(), pa.decimal128(3, 1)), [("a", Decimal("1.5"))], {"a": 1.5}),
]


def test_each_type_converts(read):
    columns = {str(kind): pa.array([None, value, value], kind) for kind, value, _ in TYPES}
    result = read(parquet(**columns), "t.parquet")
    expected = {str(kind): value for kind, _, value in TYPES}
    assert result.rows == [dict.fromkeys(expected), expected, expected]
    assert result.lines == [1, 2, 3]


def test_one_long_id_makes_its_whole_column_text(read):
    decimals = pa.array([Decimal(1), None, Decimal(10**20)], pa.decimal128(38, 0))
    result = read(parquet(a=[1, None, 2**53 + 1], b=decimals), "t.parquet")
    assert result.column("a") == ["1", None, "9007199254740993"]
    assert result.column("b") == ["1", None, "100000000000000000000"]


def test_nan_is_left_for_the_target_to_report(read):
    result = read(parquet(v=[float("nan")]), "t.parquet")
    assert (result.texts, result.is_strict) == ([b'{"v":NaN}'], False)


def test_it_is_known_by_its_content_even_when_gzipped(read):
    assert read(gzip.compress(parquet(v=[1])), "t").rows == [{"v": 1}]


def test_a_cut_file_is_refused(refusal):
    assert "cut off" in refusal(parquet(v=[1])[:-10], "t.parquet")


def test_without_pyarrow_the_message_says_what_to_install(refusal, monkeypatch):
    content = parquet(v=[1])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install '.[parquet]'" in refusal(content, "t.parquet")


def test_int96_times_keep_their_year_and_their_nanoseconds(read):
    far = [datetime(1600, 1, 1), datetime(9999, 12, 31, 23, 59, 59)]
    content = parquet(
        {"use_deprecated_int96_timestamps": True},
        far=pa.array(far, pa.timestamp("us")),
        fine=pa.array([[1], None], pa.list_(pa.timestamp("ns"))),
    )
    assert read(content, "t.parquet").rows == [
        {"far": "1600-01-01T00:00:00", "fine": ["1970-01-01T00:00:00.000000001"]},
        {"far": "9999-12-31T23:59:59", "fine": None},
    ]


def test_a_page_that_fails_its_checksum_is_refused(refusal):
    options = {"write_page_checksum": True, "compression": "none", "write_statistics": False}
    assert "damaged" in refusal(parquet(options, v=["Ada"]).replace(b"Ada", b"Eve"), "t.parquet")


def test_a_partitions_folders_are_columns(read):
    name = "region=e%2Fu/year=2026/zip=01234/gone=__HIVE_DEFAULT_PARTITION__/v=9/part-0.parquet"
    assert read(parquet(v=[1]), name).rows == [
        {"v": 1, "region": "e/u", "year": 2026, "zip": "01234", "gone": None}
    ]


def test_numbers_and_booleans_are_text_where_that_is_expected(read):
    content = parquet(a=[10115], b=[True], c=[Decimal("250.00")], d=["x"])
    result = read(content, "t.parquet", types=dict.fromkeys("abcd", "text"))
    assert result.rows == [{"a": "10115", "b": "true", "c": "250.00", "d": "x"}]


def test_a_long_id_beside_nan_becomes_text(read):
    result = read(parquet(a=[2**60], b=[float("nan")]), "t.parquet")
    assert result.texts == [b'{"a":"1152921504606846976","b":NaN}']
