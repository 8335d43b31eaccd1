"""A strict stand-in for Backfill's REST create routes, written from its documentation."""

import copy
import json
import re
import threading
import uuid
from collections import defaultdict, deque
from decimal import Decimal

from flask import Flask, Response, request
from werkzeug.exceptions import HTTPException

TEXT_FIELDS = {
    *("source_id", "source_system", "connection_id", "customer_id", "name", "company_name"),
    *("email", "phone", "description", "currency", "status", "issued_at", "document_number"),
}
DECIMAL_FIELDS = {"balance", "credit_limit", "total_amount"}
OBJECT_FIELDS = {"address", "billing_address", "shipping_address", "metadata"}
ARRAY_FIELDS = {"category_ids", "tax_ids", "line_items"}


class Refusal(Exception):
    def __init__(self, status, code, message, errors=None, headers=None):
        super().__init__(message)
        self.status = status
        self.code = code
        self.errors = errors
        self.headers = headers


class Backfill:
    """Remembers an Idempotency-Key across all routes, and only once its request has succeeded."""

    def __init__(self, token="bf_live_secret", resources=("customers", "invoices", "vendors")):
        self.token = token
        self.resources = set(resources)
        self.scopes = {"finance:read", "finance:write"}
        self.known_source_id = "duplicate"  # Or "update": what it means under a new key.
        self.posts = []  # Refused ones too, as (resource, idempotency_key, body_bytes).

        self._lock = threading.Lock()
        self._documents = defaultdict(dict)
        self._ids_by_source = {}
        self._answers = {}
        self._failures = deque()

        self.app = Flask(__name__)
        self.app.url_map.merge_slashes = False
        self.app.post("/v1/<path:resource>")(self._create)
        self.app.get("/v1/<path:resource>")(self._list)
        self.app.register_error_handler(Refusal, refuse)
        self.app.register_error_handler(
            HTTPException, lambda error: refuse(Refusal(error.code, "not_found", error.name))
        )

    def documents(self, resource):
        with self._lock:
            return copy.deepcopy(list(self._documents[resource].values()))

    def expire_keys(self):
        with self._lock:
            self._answers.clear()

    def fail_next(self, status, *, times=1, retry_after=None, after_commit=False):
        """Answers the next POSTs with a 429 or 5xx. With `after_commit` they take effect first."""
        headers = None if retry_after is None else {"Retry-After": str(retry_after)}
        code = "rate_limited" if status == 429 else "internal_error"
        with self._lock:
            for _ in range(times):
                refusal = Refusal(status, code, "Try again later.", headers=headers)
                self._failures.append((refusal, after_commit))

    def _create(self, resource):
        raw = request.get_data()
        key = request.headers.get("Idempotency-Key")
        with self._lock:
            self.posts.append((resource, key, raw))
            self._authorize("finance:write", resource in self.resources)
            if self._failures:
                refusal, after_commit = self._failures.popleft()
                if after_commit:
                    self._create_once(resource, key, raw)
                raise refusal
            return reply(self._create_once(resource, key, raw), 201)

    def _create_once(self, resource, key, raw):
        if key is not None and not re.fullmatch(r"[ -~]{1,255}", key):
            message = f"The Idempotency-Key {key!r} is not 1 to 255 printable ASCII characters."
            raise Refusal(400, "INVALID_IDEMPOTENCY_KEY", message)
        if key in self._answers:
            first_request, answer = self._answers[key]
            if first_request != (resource, raw):
                message = f"The Idempotency-Key {key!r} was used with another body."
                raise Refusal(409, "IDEMPOTENCY_CONFLICT", message)
            return answer

        body = parse(raw)
        if errors := list(validation_errors(resource, body)):
            message = " ".join(error["message"] for error in errors)
            raise Refusal(422, "VALIDATION_ERROR", message, errors)
        answer = record(resource, self._store(resource, body), body)
        if key is not None:
            self._answers[key] = ((resource, raw), answer)
        return answer

    def _store(self, resource, body):
        assert self.known_source_id in ("duplicate", "update")
        document_id = str(uuid.uuid4())
        if body.get("source_id") is not None:
            source = (resource, *map(body.get, ("source_system", "connection_id", "source_id")))
            first_id = self._ids_by_source.setdefault(source, document_id)
            if self.known_source_id == "update":
                document_id = first_id
        self._documents[resource][document_id] = body
        return document_id

    def _list(self, resource):
        with self._lock:
            self._authorize("finance:read", resource in {"accounts", *self.resources})
            page, limit = positive("page", 1), positive("limit", 50)
            records = [
                record(resource, document_id, body)
                for document_id, body in self._documents[resource].items()
                if request.args.get("name", "") in (body.get("name") or "")
            ]
        pagination = {
            "page": page,
            "limit": limit,
            "total_count": len(records),
            "has_more": page * limit < len(records),
        }
        data = records[(page - 1) * limit : page * limit]
        return reply({"object": "list", "data": data, "pagination": pagination}, 200)

    def _authorize(self, scope, route_exists):
        if request.headers.get("Authorization") != f"Bearer {self.token}":
            raise Refusal(401, "unauthorized", "The token is expired, revoked or unknown.")
        if not route_exists:
            raise Refusal(404, "not_found", f"There is no route {request.path}.")
        if self.scopes.isdisjoint({scope, "finance:*", "*"}):
            raise Refusal(403, "forbidden", f"The token lacks the scope {scope}.")


def parse(raw):
    if request.mimetype != "application/json":
        raise Refusal(400, "BAD_REQUEST", "Content-Type must be application/json.")
    try:
        body = json.loads(raw.decode(), parse_float=Decimal, parse_constant=refuse_constant)
    except (ValueError, RecursionError):
        raise Refusal(400, "BAD_REQUEST", f"{raw[:200]!r} is not JSON.") from None
    if not isinstance(body, dict):
        raise Refusal(400, "BAD_REQUEST", f"{body!r} is not an object.")
    return body


def validation_errors(resource, body):
    """Each message quotes values, so that a test can prove a client keeps them out of its logs."""
    if resource == "customers" and not body.get("name"):
        yield {"code": "REQUIRED", "field": "name", "message": f"name is missing from {body!r}."}
    for field, value in body.items():
        if value is not None and (expected := unmet_type(field, value)):
            message = f"{field} must be {expected}, and {value!r} is not."
            yield {"code": "INVALID_TYPE", "field": field, "message": message}


def unmet_type(field, value):
    if field in TEXT_FIELDS and not isinstance(value, str):
        return "a string"
    if field in DECIMAL_FIELDS and not is_decimal_string(value):
        return "a decimal string"
    if field in OBJECT_FIELDS and not isinstance(value, dict):
        return "an object"
    if field in ARRAY_FIELDS and not isinstance(value, list):
        return "an array"
    if field == "tax_exempt" and not isinstance(value, bool):
        return "a boolean"
    return None


def is_decimal_string(value):
    return isinstance(value, str) and re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", value)


def positive(name, default):
    text = request.args.get(name, str(default))
    if not re.fullmatch(r"[1-9][0-9]*", text):
        raise Refusal(400, "BAD_REQUEST", f"{name} must be a positive integer, not {text!r}.")
    return int(text)


def record(resource, document_id, body):
    return {"id": document_id, "object": resource.removesuffix("s"), "data": body}


def refuse(refusal):
    body = {
        "status": "error",
        "code": refusal.code,
        "message": str(refusal),
        "request_id": f"req_{uuid.uuid4().hex}",
    }
    if refusal.errors:
        body["errors"] = refusal.errors
    return reply(body, refusal.status, refusal.headers)


def reply(body, status, headers=None):
    return Response(json.dumps(body, default=str), status, headers, mimetype="application/json")


def refuse_constant(name):
    raise ValueError(f"{name} is not JSON")
