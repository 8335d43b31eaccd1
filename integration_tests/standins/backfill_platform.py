"""A stand-in for the Backfill that hosts connectors. Their code runs in backfill_sandbox.mjs."""

import atexit
import json
import subprocess
import tempfile
import threading
from pathlib import Path

from flask import Flask, request

from integration_tests.harness.node import TYPESCRIPT, node_modules

HERE = Path(__file__).parent
TENANT, CONNECTION = "tenant_1", "connection_1"
_idle_nodes = []  # Of closed platforms, since starting Node.js costs more than most tests do.


def build(folder):
    """The connector's scripts by path, once they have passed a strict type check."""
    tsc = node_modules(TYPESCRIPT) / ".bin" / "tsc"
    options = ["--strict", "--target", "es2020", "--lib", "es2020", "--module", "es2020"]
    with tempfile.TemporaryDirectory() as out:
        files = [HERE / "backfill_sdk.d.ts", *folder.rglob("*.ts")]
        command = [tsc, *options, "--rootDir", folder, "--outDir", out, *files]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
        assert done.returncode == 0, done.stdout + done.stderr
        return {str(path.relative_to(out)): path.read_text() for path in Path(out).rglob("*.js")}


def _start_node():
    command = ["node", "--experimental-vm-modules", "--no-warnings", HERE / "backfill_sandbox.mjs"]
    node = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    atexit.register(node.communicate)
    return node


class Platform:
    def __init__(self):
        self.manifest = None
        self.largest_body = 4 * 2**20
        self._lock = threading.Lock()
        self._node = _idle_nodes.pop() if _idle_nodes else _start_node()
        self._ask("reset", None)
        self.app = Flask(__name__)
        self.app.post(f"/api/v1/extensions/{TENANT}/<key>/routes/<path:route>")(self._deliver)

    def close(self):
        with self._lock:
            _idle_nodes.append(self._node)
            self._node = None  # So that a late request cannot reach the next test.

    def deploy(self, scripts):
        self.manifest = self._ask("deploy", scripts)

    @property
    def webhook_path(self):
        template = self.manifest["connection"]["setup"]["webhookUrlTemplate"]
        return template.replace("<tenant_id>", TENANT).replace("<connection_id>", CONNECTION)

    def set(self, **switches):
        """See `switches` in backfill_sandbox.mjs."""
        self._ask("set", switches)

    def documents(self, document_type):
        return self._ask("documents", document_type)

    def call(self, route, body, headers):
        answer = self._ask("call", {"route": route, "headers": headers, "rawBody": body})
        return answer["body"], answer["status"]

    def _deliver(self, key, route):
        known = (self.manifest["key"], self.manifest["webhooks"]["endpoint"], CONNECTION)
        if (key, f"/{route}", request.args.get("connection_id")) != known:
            return {"code": "not_found"}, 404
        if self.manifest["webhooks"]["auth"] != "public":
            return {"code": "unauthorized"}, 401
        if len(request.get_data()) > self.largest_body:
            return {"code": "payload_too_large"}, 413
        body, status = self.call(f"/{route}", request.get_data(as_text=True), dict(request.headers))
        return json.dumps(body), status, {"Content-Type": "application/json"}

    def _ask(self, command, argument):
        with self._lock:
            self._node.stdin.write(json.dumps([command, argument]).encode() + b"\n")
            self._node.stdin.flush()
            return json.loads(self._node.stdout.readline())
