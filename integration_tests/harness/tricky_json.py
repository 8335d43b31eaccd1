"""Names, numbers and texts that are easy to get wrong, and JSON in any spelling."""

import json
import re


class Raw(str):
    """Goes into the JSON as it is."""


TRICKY_NAMES = [
    *("id", "k", "_id", "$id", "source_id", "source_source_id", "_source_id", "Order ID"),
    *("source_order_id", "é", "è", "", " ", "___", "a.b", 'q"', "b\\", "\x7f", "\ud83d", "名前"),
    *("_ab_cdc_deleted_at", "_ab_cdc_lsn", "ab_cdc_lsn", "source_ab_cdc_lsn", "$ab_cdc", "rid"),
    *("x" * 1024, "x" * 1025, "é" * 600, "a:b", "{[", "_creationTime", "$integer"),
    *("100%", "%b", "_%s", "$ref", "_" + "long" * 16 + "a", "_" + "long" * 16 + "b", "NaN"),
]
TRICKY_NUMBERS = [
    *("9007199254740992", "9007199254740993", "-9007199254740993", "1" + "0" * 50, "-0.0"),
    *("0.30000000000000004", "0.12345678901234567", "99999999999999.99", "1.0000000000000000"),
    *("1e999", "-1E+999", "1e-999", "1e308", "1e-05", "1.5e20", "123456789012345678e-2", "5e-324"),
    *("NaN", "-Infinity", "9007199254740993.0", "1e0000000000000000999"),
    *("-0", "1e-0", "Infinity", "1.2345678901234567e-5", "1.2345678901234567E+25", "1e100"),
    *("1e400", "1E-400", "1e0400", "-1e+0400", "12345.678e-10", "1.2345678901234e100"),
    *("1234567890123456", "-0.000012345678901234567", "1.2345678901234567891e5", "0." + "3" * 40),
]
TRICKY_TEXT = [
    *('"_a":', "\\", '\\"', "]]]]", "[" * 20, "1e999,", "9" * 20, "é", "$5", ":", "%b", "-0,"),
    *("\ud83d", "\udc00", "😀", "\0", "a\0b", "NaN", "-Infinity"),
]


def dump(value, escape=True, space="", after=""):
    """`space` goes on both sides of a colon and before a comma, and `after` follows either."""
    if isinstance(value, Raw):
        return str(value)
    comma, colon = f"{space},{after}", f"{space}:{space}{after}"
    if isinstance(value, dict):
        members = [
            dump(k, escape) + colon + dump(v, escape, space, after) for k, v in value.items()
        ]
        return "{" + space + comma.join(members) + space + "}"
    if isinstance(value, list):
        return "[" + comma.join(dump(item, escape, space, after) for item in value) + "]"
    return json.dumps(value, ensure_ascii=escape or bool(re.search("[\ud800-\udfff]", str(value))))
