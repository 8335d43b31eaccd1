"""What the writers share that touch no table until the source has finished."""

from functools import cached_property

from connector_kit.errors import ConfigError, quoted
from connector_kit.reading import TableReader
from destination_ingress.records import Encoded, Payload, Record
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Deliver, Mode, Send
from destination_ingress.targets.convex.deployment.client import ConvexClient
from destination_ingress.targets.convex.modes.clear import Clearer
from destination_ingress.targets.convex.modes.generations import Generations
from destination_ingress.targets.convex.modes.sent import Sent
from destination_ingress.targets.convex.modes.spool import Spool
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.schema.declared import DeclaredSchema


class Context:
    """What all the writers of a sync have in common."""

    def __init__(
        self, options: PlanOptions, client: ConvexClient, schema: DeclaredSchema, report: Report
    ) -> None:
        self.options = options
        self.client = client
        self.schema = schema
        self.report = report
        self.spool = Spool()
        self.clearer = Clearer(client, report.output)
        self.reader = TableReader(client.http, report.output)
        self.generations = Generations(client, self.reader)

    def announce_swap(self, plan: TablePlan, obstacle: str, advice: str = "") -> None:
        """These words do not name `merge`, which is only a default under `sync` and `load`."""
        if not self.client.dialect.is_current:
            raise ConfigError(
                f'Table "{plan.table}" has to be replaced whole, because {obstacle}, and the 2023 '
                '"ingress" API cannot do that in one step. Set overwrite_strategy to "clear".'
            )
        self.report.warn_once(
            plan.stream,
            f'table "{plan.table}" is replaced whole, in one step, because {obstacle}. All its '
            f"rows get new _ids.{advice}",
        )
        self.warn_of_staged_indexes(plan)

    def warn_of_staged_indexes(self, plan: TablePlan) -> None:
        if names := self._staged_indexes.get(plan.table):
            self.report.warn_once(
                plan.stream,
                f'overwriting table "{plan.table}" drops its staged indexes, '
                f"{', '.join(map(quoted, names))}. Deploy the schema again afterwards, or use "
                'overwrite_strategy "merge", which keeps them.',
            )

    @cached_property
    def _staged_indexes(self) -> dict[str, list[str]]:
        kinds = ("stagedDbIndexes", "stagedSearchIndexes", "stagedVectorIndexes")
        return {
            table["tableName"]: [i["indexDescriptor"] for k in kinds for i in table.get(k) or ()]
            for table in self.client.declared_schema().get("tables", [])
        }


class SpoolingWriter(Mode):
    is_deferred = True
    is_compared = False

    def __init__(self, plan: TablePlan, context: Context) -> None:
        super().__init__(f'Table "{plan.table}"')
        self.plan = plan
        self.context = context
        self.sent = Sent(plan, context.spool, with_digests=self.is_compared)
        self.rejected = 0

    def accept(self, payloads: list[Payload]) -> Encoded:
        """The schema is applied here, since an import is all or nothing and names no record."""
        upserts = [payload for payload in payloads if not payload.deletes]
        rejections = self.context.schema.rejections(self.plan.table, upserts)
        refused = {rejection.record for rejection in rejections}
        self.sent.add([payload for payload in payloads if payload.record not in refused])
        return Encoded([], rejections)

    def note_rejected(self, record: Record) -> None:
        self.rejected += 1

    def preview(self) -> None:
        self.context.report.count(self.plan.stream, stored=self.sent.row_count())

    def confirm(self) -> Send | None:
        return self.context.generations.schedule(self.plan) if has_generation(self.plan) else None

    def write(self, deliver: Deliver, ids: str | None = None) -> None:
        """Send the records, or those of `ids`, just as they would have gone had they not waited."""
        if self.plan.index:
            self.context.client.add_indexes({self.plan.table: self.plan.index})
        deliver(self.sent.payloads(ids))

    def warn_of_repeated_keys(self) -> None:
        if self.plan.stream.mode != "append_dedup" and (count := self.sent.repeats()):
            self.context.report.warn_once(
                self.plan.stream,
                f"{count} record(s) repeat the primary key of an earlier one, and only the last of "
                'each key is kept. If all are rows, choose another key or the strategy "atomic".',
            )

    def refuse_to_empty_it_by_mistake(self) -> None:
        if self.rejected and not self.sent.count:
            raise self.every_record_rejected()

    def every_record_rejected(self) -> ConfigError:
        return ConfigError(
            f"Every record of stream {self.plan.stream.label} was rejected, so table "
            f'"{self.plan.table}" keeps its old rows. Mend the cause, which the rejected records '
            "name."
        )

    def refuse_a_short_table(self, new: int, old: int) -> None:
        percent = self.context.options.min_overwrite_percent
        if new * 100 < old * percent:
            raise ConfigError(
                f'Table "{self.plan.table}" would go from {old} rows to {new}, which is under '
                f"min_overwrite_percent ({percent:g}), so it is untouched. Check that the source "
                "ran to its end. If the table really should shrink, or is being cleared, set the "
                "option to 0 for one sync."
            )


def has_generation(plan: TablePlan) -> bool:
    """Whether it is the platform that refreshes this stream, and so may retry."""
    return plan.stream.is_refreshed and bool(plan.stream.minimum_generation_id)
