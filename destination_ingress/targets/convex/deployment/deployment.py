"""The one client of a deployment, and what is known of it. Each fact is asked for once."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

from connector_kit.errors import ConfigError
from connector_kit.output import Output
from connector_kit.own_tables import TABLES_TABLE
from connector_kit.reading.table_reader import TableReader
from connector_kit.retry import RetryPolicy
from connector_kit.workers import together
from destination_ingress.targets.convex.deployment.functions import Functions
from destination_ingress.targets.convex.deployment.import_api import ImportApi
from destination_ingress.targets.convex.schema.declared import DeclaredSchema
from destination_ingress.targets.convex.settings import ConvexSettings

_METERED = ("/query", "/mutation", "/data/sync", "/list_snapshot", "/document_deltas")


class Deployment:
    def __init__(self, settings: ConvexSettings, output: Output, policy: RetryPolicy) -> None:
        self.api = ImportApi(settings, output, policy)
        self.reader = TableReader(self.api.http, output)
        self.functions = Functions(self.api)
        self.output = output
        self._counts: dict[str, int] = {}
        self._read_ahead: dict[str, list[list[bytes]] | None] = {}  # None once they are taken.

    def meter_with(self, meter: Callable[[int], None]) -> None:
        """It gets the bytes that hosted Convex counts against a plan, as near as we can tell."""

        def count(path: str, sent: int, received: int) -> None:
            if path.endswith(_METERED):
                meter(received + sent * path.endswith("/mutation"))

        self.api.http.on_reply = count

    @cached_property
    def schema(self) -> DeclaredSchema:
        """Asking for it also proves the key, and settles the API."""
        return DeclaredSchema(self.api.connect())

    def fetch_schema_again(self) -> DeclaredSchema:
        """For a refusal that the known schema does not explain, since the app can deploy."""
        self.schema = DeclaredSchema(self.api.declared_schema())
        return self.schema

    def do_without_a_schema_if_refused(self) -> None:
        """A key that may only read cannot ask for it. Any other cause shows at the first read."""
        try:
            _ = self.schema
        except ConfigError:
            self.schema = DeclaredSchema({})

    @property
    def is_current(self) -> bool:
        """False on the 2023 API, which has no schema, no queries and no swap."""
        _ = self.schema
        return self.api.dialect.is_current

    @cached_property
    def why_unreadable(self) -> ConfigError | None:
        try:
            self.row_count(TABLES_TABLE)
        except ConfigError as error:
            return error
        return None

    def require_reading(self) -> None:
        if self.why_unreadable:
            raise self.why_unreadable

    def row_count(self, table: str) -> int:
        """When first asked. `reader.count` has the count of the moment."""
        if table not in self._counts:
            self._counts[table] = self.reader.count(table)
        return self._counts[table]

    def own_rows(self, table: str) -> Iterable[list[bytes]]:
        """Of one of our small tables. Rows that were read ahead serve only the next call."""
        if (pages := self._read_ahead.get(table)) is None:
            return self.reader.rows(table, is_small=True)
        self._read_ahead[table] = None
        return pages

    def learn_together(
        self,
        *,
        counts: Iterable[str],
        own_rows: Iterable[str],
        more: Iterable[Callable[[], object]],
    ) -> None:
        """Asks side by side for what will be needed one after another, unless it is known.

        A refusal is left for whoever needs that fact to meet again.
        """

        def read_ahead(table: str) -> None:
            self._read_ahead[table] = list(self.reader.rows(table, is_small=True))

        def ask(question: Callable[[], object]) -> None:
            try:
                if not refusals:
                    question()
            except ConfigError as refusal:
                refusals.append(refusal)

        questions: list[Callable[[], object]] = [
            *(partial(read_ahead, table) for table in own_rows if table not in self._read_ahead),
            *(partial(self.row_count, table) for table in counts if table not in self._counts),
            *more,
        ]
        refusals: list[ConfigError] = []
        together(ask, questions)

    def forget_the_tables(self) -> None:
        """Another run may have written since."""
        self._counts.clear()
        self._read_ahead.clear()

    def rows(self, table: str) -> Iterator[list[bytes]]:
        """As they are now. The size spares an empty table the start of an export."""
        if not self.is_current or self.reader.count(table):
            yield from self.reader.rows(table)
