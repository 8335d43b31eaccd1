import csv
import io
import random

from destination_ingress.sources.files.csv_shortcut import regular_columns

CELLS = ["", "a", "é b", '""', '"a,b"', '" a"', '"a""b"', '""""', "\0"]
FLAWS = ['"', '""', ",", "\n", "\r", "\r\n", " ", "a"]


def test_whatever_the_shortcut_takes_it_reads_as_the_csv_module_does():
    rng = random.Random(14)
    taken = []
    for _ in range(8000):
        width, end = rng.randint(2, 3), rng.choice(["\n", "\r\n"])
        text = "".join(",".join(rng.choices(CELLS, k=width)) + end for _ in range(2))
        for _ in range(flaws := rng.randrange(3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(FLAWS) + text[at + rng.randrange(2) :]
        columns = regular_columns(text, ",", width)
        assert columns or flaws, text
        if columns:
            rows = zip(*(column.split("\n") for column in columns), strict=True)
            expected = csv.reader(io.StringIO(text, newline=""), strict=True)
            assert list(map(list, rows)) == list(expected), text
            taken.append(flaws)
    assert taken.count(2) > 100
