"""`make demo`: two syncs into a local deployment, and the rows read back with the source."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

EXAMPLES = Path(__file__).parent
DESTINATION = [sys.executable, str(EXAMPLES.parent / "main.py")]
SOURCE = [sys.executable, "-m", "source_egress"]
LOCAL_CONVEX = [sys.executable, "-m", "local_convex"]


def run(command: list[str], stdin: bytes = b"") -> bytes:
    done = subprocess.run(command, input=stdin, capture_output=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{(done.stdout + done.stderr).decode()}")
    return done.stdout


def messages(output: bytes, kind: str) -> list[Any]:
    return [message[kind] for message in map(json.loads, output.splitlines()) if kind in message]


def save(path: Path, content: bytes) -> str:
    path.write_bytes(content)
    return str(path)


def sync(title: str, feed: str, config: str) -> None:
    print(f"\n== {title} (examples/{feed})")
    arguments = ["write", "--config", config, "--catalog", str(EXAMPLES / "catalog.json")]
    output = run(DESTINATION + arguments, (EXAMPLES / feed).read_bytes())
    for log in messages(output, "log"):
        if log["level"] == "WARN" or log["message"].startswith("Summary"):
            print(log["message"])
    print(f"States acknowledged: {len(messages(output, 'state'))}")


def read_back(config: str, folder: Path) -> None:
    print("\n== The same rows, read back with source-egress")
    discovered = run([*SOURCE, "discover", "--config", config])
    catalog = save(folder / "catalog.json", run([*DESTINATION, "catalog"], discovered))
    output = run([*SOURCE, "read", "--config", config, "--catalog", catalog])
    for record in messages(output, "record"):
        fields = {name: value for name, value in record["data"].items() if name[0] != "_"}
        print(f"{record['stream']:8}{json.dumps(fields, ensure_ascii=False)}")


def main(folder: Path) -> None:
    database = ["--db", str(folder / "demo.sqlite")]
    serve = [*LOCAL_CONVEX, "serve", "--port", "0", "--key", "local-key", *database]
    with subprocess.Popen(serve, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            greeting = server.stdout.readline().strip() or sys.exit("local-convex did not start.")
            print(greeting)
            access = {"deployment_url": greeting.split()[-1], "access_key": "local-key"}
            target = {"target": {"type": "convex", **access}}
            config = save(folder / "destination.json", json.dumps(target).encode())
            sync("First sync", "feed-1.jsonl", config)
            sync("Second sync: Ada upgrades, Bo is deleted, prices change", "feed-2.jsonl", config)
            print("\n== The tables", flush=True)
            subprocess.run([*LOCAL_CONVEX, "show", *database], check=True)
            read_back(save(folder / "source.json", json.dumps(access).encode()), folder)
        finally:
            server.terminate()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
