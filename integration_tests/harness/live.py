"""Tables with a prefix of their own, on a local deployment or on the one in CONVEX_TEST_URL."""

import os
import uuid

import requests

from integration_tests.harness.convex import user_fields
from integration_tests.harness.process import Destination


def live_access():
    url, key = os.environ.get("CONVEX_TEST_URL"), os.environ.get("CONVEX_TEST_KEY")
    return {"deployment_url": url.rstrip("/"), "access_key": key} if url and key else None


class AnyConvex(Destination):
    """Uses public routes alone, so a test that takes it cannot inject a fault."""

    def __init__(self, folder, access):
        super().__init__(folder, {"type": "convex", **access})
        self.prefix = f"test_{uuid.uuid4().hex[:8]}_"

    def name(self, name):
        return self.prefix + name

    def rows(self, table, by=None):
        rows, page = [], {"hasMore": True}
        while page["hasMore"]:
            position = {name: page[name] for name in ("snapshot", "cursor") if name in page}
            reply = requests.get(
                f"{self.target['deployment_url']}/api/list_snapshot",
                params={"tableName": table, "format": "convex_json", **position},
                headers={"Authorization": f"Convex {self.target['access_key']}"},
                timeout=90,
            )
            reply.raise_for_status()
            page = reply.json()
            rows += page["values"]
        rows.sort(key=lambda row: row[by or "_creationTime"])
        return [user_fields(row) for row in rows]
