"""`overwrite_strategy: clear`: empty the table when its stream begins, then fill it."""

import threading

from connector_kit.output import Output
from destination_ingress.targets.base import Mode, Send
from destination_ingress.targets.convex.deployment.client import ConvexClient, table_list


class Clearer:
    """Tables that are due at the same moment share a request, which Convex applies as one."""

    def __init__(self, client: ConvexClient, output: Output) -> None:
        self._client = client
        self._output = output
        self._due: list[str] = []
        self._failure: Exception | None = None
        self._one_at_a_time = threading.Lock()

    def schedule(self, table: str) -> Send:
        """The table is empty once the returned call is back."""
        self._due.append(table)
        return self._clear_what_is_due

    def _clear_what_is_due(self) -> None:
        with self._one_at_a_time:
            if self._failure:  # The sync is ending, and must empty no more tables.
                raise self._failure
            if tables := self._due[:]:
                try:
                    self._client.clear(tables)
                except Exception as error:
                    self._failure = error
                    raise
                del self._due[: len(tables)]
                self._output.info(f"Cleared {table_list(tables)}.")


class Clear(Mode):
    def __init__(self, table: str, clearer: Clearer) -> None:
        super().__init__(f'Table "{table}"')
        self._table = table
        self._clearer = clearer

    def start(self) -> Send:
        return self._clearer.schedule(self._table)
