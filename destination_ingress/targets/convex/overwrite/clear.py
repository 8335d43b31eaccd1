"""`overwrite_strategy: clear`: empty the table when its stream begins, then fill it."""

import threading

from connector_kit.output import Output
from destination_ingress.targets.base import Send, StreamWriter
from destination_ingress.targets.convex.api.client import ConvexClient, table_list


class Clearer:
    """Tables that are due at the same moment share a request, which Convex applies as one."""

    def __init__(self, client: ConvexClient, output: Output) -> None:
        self._client = client
        self._output = output
        self._due: list[str] = []
        self._one_at_a_time = threading.Lock()

    def schedule(self, table: str) -> Send:
        """The table is empty once the returned call is back."""
        self._due.append(table)
        return self._clear_what_is_due

    def _clear_what_is_due(self) -> None:
        with self._one_at_a_time:
            if tables := self._due[:]:
                self._client.clear(tables)
                del self._due[: len(tables)]  # Only now, so that a failure lets no table pass.
                self._output.info(f"Cleared {table_list(tables)}.")


class Clear(StreamWriter):
    def __init__(self, table: str, clearer: Clearer) -> None:
        super().__init__(f'Table "{table}"')
        self._table = table
        self._clearer = clearer

    def start(self) -> Send:
        return self._clearer.schedule(self._table)
