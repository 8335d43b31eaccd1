"""Installed from a wheel with every extra, each does its job."""

import sqlite3
import subprocess
from contextlib import closing

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from integration_tests.harness.process import run
from integration_tests.load.test_many_files import aws, host  # noqa: F401
from integration_tests.shipping.test_install import install, wheel


@pytest.mark.slow
def test_each_extra_runs_its_job(tmp_path, monkeypatch, aws):  # noqa: F811
    monkeypatch.delenv("PYTHONPATH", raising=False)
    programs = install(tmp_path, lambda project: f"{wheel(project)}[all]")
    pyarrow.parquet.write_table(pyarrow.table({"name": ["Ada"]}), tmp_path / "columns.parquet")
    book = openpyxl.Workbook()
    for row in (["name"], ["Bob"]):
        book.active.append(row)
    book.save(tmp_path / "sheet.xlsx")
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        database.execute("CREATE TABLE people AS SELECT 'Cyd' AS name")

    def command(program, *words, env=None):
        result = run([programs / program, *words], cwd=tmp_path, env=env)
        assert result.code == 0, result.stderr.decode()
        return result.stdout.decode()

    serve = [programs / "local-convex", "serve", "--port", "0"]
    with subprocess.Popen(serve, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().split()[-1]
            env = {**aws, "CONVEX_URL": url, "CONVEX_DEPLOY_KEY": "local-key"}
            files = ["columns.parquet", "sheet.xlsx", "s3://shop/orders.csv"]
            command("destination-ingress", "load", *files, env=env)
            # Any database's URL imports both drivers.
            command("destination-ingress", "sync", "--source", "sqlite:///shop.db", env=env)
        finally:
            server.terminate()
    for table, value in {
        "columns": "Ada",
        "sheet": "Bob",
        "orders": "9.5",
        "people": "Cyd",
    }.items():
        assert value in command("local-convex", "show", table)
