"""`make demo`: two nights of `sync` and a `load`, into a local deployment that is thrown away."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
KEY = "local-key"
SYNC = (
    "destination-ingress sync --source 'python examples/shop_source.py' "
    "--source-config examples/shop-day-{day}.json --mode prices=overwrite --state-in-convex shop"
)
LOAD = (
    "destination-ingress load examples/orders.csv examples/customers.csv --key id "
    "--ref customer_id=customers --verify"
)
STEPS = {
    "The first night reads everything": SYNC.format(day=1),
    "The second reads what is new: Ada upgrades, Bo leaves, a price rises": SYNC.format(day=2),
    "Two CSV files are upserted, and each order gets the _id of its customer": LOAD,
}


def run(command: list[str], variables: dict[str, str]) -> None:
    if code := subprocess.run(command, cwd=ROOT, env=variables, stderr=sys.stdout).returncode:
        sys.exit(code)


def print_orders(database: list[str], variables: dict[str, str]) -> None:
    command = ["local-convex", "show", "customers", "orders", "--json", *database]
    lines = subprocess.check_output(command, cwd=ROOT, env=variables).splitlines()
    rows = {row["_id"]: row for row in map(json.loads, lines)}
    for order in (row for row in rows.values() if row["_table"] == "orders"):
        print(f"{order['item']}: {order['customer_id']} is {rows[order['customer_id']]['company']}")


def main(folder: Path) -> None:
    # No variable of the user's may lead the demo to a real deployment.
    variables = {name: value for name, value in os.environ.items() if "CONVEX" not in name}
    variables["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    database = ["--db", str(folder / "demo.sqlite")]
    serve = [sys.executable, "-m", "local_convex", "serve", "--port", "0", "--key", KEY, *database]
    with subprocess.Popen(serve, stdout=subprocess.PIPE, text=True, cwd=ROOT) as server:
        try:
            assert server.stdout
            greeting = server.stdout.readline().strip() or sys.exit("local-convex did not start.")
            url = greeting.split()[-1]
            variables |= {"CONVEX_URL": url, "CONVEX_DEPLOY_KEY": KEY}
            print(f"{greeting}\n$ export CONVEX_URL={url} CONVEX_DEPLOY_KEY={KEY}")
            for title, command in STEPS.items():
                print(f"\n== {title}\n$ {command}", flush=True)
                run(shlex.split(command), variables)
            print("\n== The tables", flush=True)
            tables = ["users", "events", "prices", "customers"]
            run(["local-convex", "show", *tables, *database], variables)
            print("\n== Each order's customer, by following the stored _id as ctx.db.get does")
            print_orders(database, variables)
        finally:
            server.terminate()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
