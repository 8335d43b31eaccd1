"""`sync` from a real Postgres to a sink that costs nothing, beside dlt."""

from pathlib import Path

from benchmarks.figures import Benchmark, Figure, Result, Trial
from benchmarks.measure import DESTINATION, Run, measure
from benchmarks.server import CountingServer
from benchmarks.table_server import TableServer
from integration_tests.harness.databases import Database, start_postgres, stop

_ROWS = 300_000
_SPEED_GOAL = 3  # Times the speed of dlt.
_DLT_PIPELINE = str(Path(__file__).parent / "dlt_pipeline.py")
_ORDERS = """
    CREATE TABLE orders (
        id bigint PRIMARY KEY, token uuid NOT NULL, email text NOT NULL, status text NOT NULL,
        quantity int NOT NULL, total numeric(10, 2) NOT NULL, weight float8, paid boolean NOT NULL,
        note text, address jsonb, created_at timestamptz NOT NULL);
    INSERT INTO orders SELECT
        n, md5(n::text)::uuid, 'customer' || n || '@example.com',
        (ARRAY['open', 'paid', 'shipped'])[n % 3 + 1], n % 9 + 1, n % 100000 / 100.0, n / 7.0,
        n % 2 = 0, CASE WHEN n % 4 = 0 THEN 'Leave it at the back door, please.' END,
        jsonb_build_object('city', 'Zürich', 'postcode', (8000 + n % 100)::text),
        timestamptz '2024-01-01' + n * interval '1.234567 seconds'
    FROM generate_series(1, {rows}) n;
    VACUUM ANALYZE orders;
"""


def _sync(trial: Trial, url: str, rows: int, server: CountingServer, *flags: str) -> Run:
    with server:
        config = trial.flags(config={"target": server.target})
        run = measure([*DESTINATION, "sync", "--source", url, *flags, *config])
    run.expect(rows=(server.count, rows))
    return run


def _dlt(trial: Trial, python: str, url: str, rows: int) -> Run:
    url = url.replace("postgres:", "postgresql+psycopg2:", 1)
    with CountingServer() as server:
        run = measure([python, _DLT_PIPELINE, url, server.url, str(trial.folder / "dlt")])
    run.expect(rows=(server.count, rows))
    return run


def _beside_dlt(trial: Trial) -> Result:
    rows, postgres = trial.scaled(_ROWS), start_postgres()
    try:
        Database(url := postgres["url"]).run(_ORDERS.format(rows=rows))
        run = _sync(trial, url, rows, CountingServer(), "--mode", "append")
        merged = _sync(trial, url, rows, TableServer())
        figures = []
        if trial.dlt:
            ratio = _dlt(trial, trial.dlt, url, rows).seconds / run.seconds
            figures.append(Figure("the speed of dlt", ratio, at_least=_SPEED_GOAL))
    finally:
        stop(postgres)
    label = "the CPU time with no `--mode`, which merges"
    return Result(run, rows, [*figures, Figure(label, merged.cpu_seconds / run.cpu_seconds)])


BENCHMARKS = [Benchmark("postgres", "`sync` from Postgres", _beside_dlt)]
