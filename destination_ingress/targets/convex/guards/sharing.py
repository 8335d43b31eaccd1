"""Whether a table is written through the app's function, and which of its fields are ours."""

from collections.abc import Collection
from dataclasses import replace

from connector_kit.errors import ConfigError
from destination_ingress.records.cdc import CDC_PREFIX
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.guards.memory import TableMemory
from destination_ingress.targets.convex.guards.ownership import names
from destination_ingress.targets.convex.plan.old_rows import OldRows
from destination_ingress.targets.convex.plan.table import TablePlan


def with_placeholders(plan: TablePlan, deployment: Deployment) -> TablePlan:
    """Debezium's placeholder is let through where a patch can leave its field alone."""
    listed, is_matched = plan.root.listed, plan.old_rows in (OldRows.KEEP, OldRows.MERGE)
    is_cdc = any(name.startswith(CDC_PREFIX) for name in listed) or not listed
    may_have_one = plan.is_partial or (is_cdc and plan.stream.origin == "source")
    if plan.key and is_matched and may_have_one and not why_no_function(plan, deployment):
        return replace(plan, passes_placeholders=True)
    return plan


def why_no_function(plan: TablePlan, deployment: Deployment) -> str | None:
    """With the way to mend it."""
    if why := deployment.functions.why_unusable:
        return why
    is_indexed = deployment.schema.index_on(plan.table, plan.key)
    if plan.key and not is_indexed and deployment.why_unreadable:
        return (
            "convex/ingress.ts cannot find its rows. Declare an index on the key in schema.ts, or "
            "use a deploy key with the permission deployment:data:view."
        )
    return None


class Sharing:
    def __init__(self, plan: TablePlan, memory: TableMemory, deployment: Deployment) -> None:
        self.plan = plan
        self.uses_function = False
        self.taken_fields: set[str] = set()  # The app's, in a table that is taken over.
        self._memory = memory
        self._deployment = deployment
        self._is_taken_over = plan.root.options.takes_over(plan.table)

    def judge_plan(self, *, may_swap: bool) -> None:
        plan = self.plan
        is_swapped = may_swap and plan.old_rows is OldRows.SWAP and self._deployment.is_current
        if plan.needs_tagged_values and not is_swapped:
            self._require("it holds an int64 or bytes, which an import cannot write")
        elif plan.is_partial:
            self._require("partial_records asks for patches")
        elif self._memory.row_count or (plan.old_rows is OldRows.KEEP and not plan.is_loaded_over):
            self.judge_a_second_pass()

    def judge_a_second_pass(self) -> None:
        """Over stored rows. The app may fill a declared field at any moment."""
        plan, memory = self.plan, self._memory
        if not (plan.key and (declared := self._deployment.schema.fields(plan.table))):
            return
        if plan.root.listed or memory.known or memory.seen.fields:
            self.patches_around(memory.not_ours(declared) - self._columns)
        elif memory.row_count and not self._is_taken_over:
            self.patches("the catalog does not say which of its fields are the app's")

    def patches_around(self, apps_fields: Collection[str]) -> bool:
        """Whether these fields of the app's will be left as they are."""
        if self._is_taken_over or not apps_fields or not self._columns.isdisjoint(apps_fields):
            return False
        return self.patches(f"the app owns {names(apps_fields)}")

    def patches(self, why: str) -> bool:
        """Turn to the function, if that is possible."""
        if not (self.uses_function or why_no_function(self.plan, self._deployment)):
            self.uses_function = True
            text = f'Table "{self.plan.table}" is written through convex/ingress.ts, as {why}.'
            self._deployment.output.info(text)
        return self.uses_function

    @property
    def has_partial_records(self) -> bool:
        """If so, a key's last record is not all of its row."""
        return self.plan.is_partial or self._memory.seen.has_placeholders

    def judge_records(self) -> None:
        if self.has_partial_records:
            self._require("a record has Debezium's placeholder for a value that did not change")

    @property
    def mirrored_fields(self) -> set[str]:
        """Those that a patch removes from a row whose record lacks them."""
        if self.plan.is_partial:
            return set()
        sent = self._memory.seen.fields or set()
        ours = sent | (self._memory.our_fields or set()) | self.taken_fields
        return ours & self._columns if self.plan.is_loaded_over else ours

    @property
    def compared_fields(self) -> set[str] | None:
        """Those by which a row can differ from its record. None means all."""
        sent, ours = self._memory.seen.fields, self._memory.our_fields
        # With nothing remembered, a field that the source has dropped would pass for the app's.
        if self._is_taken_over or not self._deployment.is_current or sent is None or ours is None:
            return None
        return (sent | ours) & self._columns if self.plan.is_loaded_over else sent | ours

    @property
    def _columns(self) -> set[str]:
        """The stored names of the fields that this run's input has."""
        return self._memory.listed_fields | (self._memory.seen.fields or set())

    def _require(self, why: str) -> None:
        if not self.patches(why):
            raise ConfigError(
                f'Table "{self.plan.table}" needs a function in the app, as {why}. '
                f"{why_no_function(self.plan, self._deployment)}"
            )
