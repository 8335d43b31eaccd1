"""A strict stand-in for SemiLayer's ingest webhook, written from its documentation."""

import json
import math
import threading
import time
from collections import defaultdict, deque

from flask import Flask, jsonify, request
from werkzeug.routing import PathConverter

MAX_CHANGES = 10_000
WINDOW_SECONDS = 60
# The documentation gives no figure for `full`, only that one runs at a time.
PENDING_SECONDS = {"records": 2, "incremental": 5, "full": 5}


class Refusal(Exception):
    def __init__(self, status, code, message, headers=None):
        super().__init__(message)
        self.status = status
        self.code = code
        self.headers = headers or {}


class AnyText(PathConverter):
    """Unlike `path`, also takes a leading slash and a line break."""

    regex = r"[\s\S]+"
    part_isolating = False


class SemiLayer:
    """Checks the key, the lens, the rate limit and the body, in that order."""

    def __init__(
        self,
        key="ik_test_secret",
        lenses=("users", "products", "orders"),
        requests_per_minute=None,
        clock=time.monotonic,
    ):
        self.key = key
        self.lenses = set(lenses)
        self.requests_per_minute = requests_per_minute
        self.text_only_errors = False
        self.refuse_empty_changes = False
        self.requests = []  # The accepted ones, as (time, lens, body).
        self.rate_limited = 0

        self._clock = clock
        self._lock = threading.Lock()
        self._windows = defaultdict(deque)
        self._pending_until = {}
        self._buffers = defaultdict(set)

        self.app = Flask(__name__)
        self.app.url_map.merge_slashes = False
        self.app.url_map.converters["any_text"] = AnyText
        self.app.post("/v1/ingest/<any_text:lens>")(self._ingest)
        self.app.register_error_handler(Refusal, self._refuse)

    def indexed(self, lens):
        """The ids in the lens once every accepted change is applied, in order."""
        with self._lock:
            bodies = [body for _, name, body in self.requests if name == lens]
        ids = set()
        for body in bodies:
            if body["mode"] == "full":
                ids.clear()
            for change in body.get("changes", []):
                (ids.add if change["action"] == "upsert" else ids.discard)(change["id"])
        return ids

    def _ingest(self, lens):
        raw = request.get_data()
        with self._lock:
            now = self._clock()
            self._check_key()
            self._check_lens(lens)
            self._count_request(lens, now)
            body = self._parse(raw)
            self.requests.append((now, lens, body))
            return jsonify(self._queue(lens, body, now)), 202

    def _check_key(self):
        header = request.headers.get("Authorization", "")
        if header.startswith(("Bearer pk_", "Bearer rk_")):
            raise Refusal(403, "forbidden", "This kind of key cannot ingest.")
        if header != f"Bearer {self.key}":
            raise Refusal(401, "unauthorized", "The key is not accepted.")

    def _check_lens(self, lens):
        # WSGI decodes the path, so only the raw target shows whether a slash was escaped.
        target = request.environ.get("RAW_URI") or request.environ.get("REQUEST_URI", "")
        unescaped_slash = "/" in target.partition("?")[0].partition("/v1/ingest/")[2]
        if unescaped_slash or lens not in self.lenses:
            raise Refusal(404, "lens_not_found", f"There is no lens {lens!r}.")

    def _count_request(self, lens, now):
        window = self._windows[lens]
        while window and window[0] <= now - WINDOW_SECONDS:
            window.popleft()
        if self.requests_per_minute is not None and len(window) >= self.requests_per_minute:
            self.rate_limited += 1
            wait = math.ceil(window[0] + WINDOW_SECONDS - now) if window else WINDOW_SECONDS
            raise Refusal(429, "rate_limited", "Too many requests.", {"Retry-After": str(wait)})
        window.append(now)

    def _parse(self, raw):
        if request.mimetype != "application/json":
            raise bad_request("Content-Type must be application/json.")
        try:
            body = json.loads(raw.decode(), parse_constant=refuse_constant)
        except ValueError:
            raise bad_request("The body is not JSON.") from None
        if not isinstance(body, dict) or body.get("mode") not in list(PENDING_SECONDS):
            raise bad_request("mode must be records, incremental or full.")
        if body["mode"] == "records":
            self._check_changes(body.get("changes"))
        elif "changes" in body:
            raise bad_request("Only the mode records takes changes.")
        return body

    def _check_changes(self, changes):
        if not isinstance(changes, list) or (self.refuse_empty_changes and not changes):
            raise bad_request("The mode records needs changes.")
        if len(changes) > MAX_CHANGES:
            raise Refusal(400, "too_many_changes", f"At most {MAX_CHANGES} changes fit a request.")
        seen = set()
        for change in changes:
            if not isinstance(change, dict) or not isinstance(change.get("id"), str):
                raise bad_request(f"The id must be a string in {change!r}.")
            if change.get("action") not in ("upsert", "delete"):
                raise Refusal(400, "invalid_action", f"The action is unknown in {change!r}.")
            if change["id"] in seen:
                raise bad_request(f"The id {change['id']!r} appears twice.")
            seen.add(change["id"])

    def _queue(self, lens, body, now):
        job = (lens, body["mode"])
        if now < self._pending_until.get(job, -math.inf):
            answer = {"jobId": None, "status": "deduplicated"}
        else:
            answer = {"jobId": f"j_{len(self.requests)}", "status": "queued"}
            self._pending_until[job] = now + PENDING_SECONDS[body["mode"]]
            self._buffers[job].clear()  # The previous job has taken its changes.
        if body["mode"] == "records":
            self._buffers[job].update((c["id"], c["action"]) for c in body["changes"])
            answer["changesBuffered"] = len(self._buffers[job])
        return answer

    def _refuse(self, refusal):
        body = {"error": refusal.code, "message": str(refusal)}
        if self.text_only_errors:
            body = {"error": str(refusal)}
        return jsonify(body), refusal.status, refusal.headers


def bad_request(message):
    return Refusal(400, "bad_request", message)


def refuse_constant(name):
    raise ValueError(f"{name} is not JSON")
