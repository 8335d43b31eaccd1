"""Which writer a stream gets, and what is checked before its first record."""

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from destination_ingress.targets.base import Mode
from destination_ingress.targets.convex.modes.clear import Clear
from destination_ingress.targets.convex.modes.merge import Merge
from destination_ingress.targets.convex.modes.refresh import AddTheRest, ClearAtTheEnd
from destination_ingress.targets.convex.modes.spooling import Context, has_generation
from destination_ingress.targets.convex.modes.swap import Swap
from destination_ingress.targets.convex.plan.old_rows import OldRows, is_history
from destination_ingress.targets.convex.plan.table import TablePlan

__all__ = ["Context", "writers_for"]


def writers_for(plans: list[TablePlan], context: Context) -> dict[Stream, Mode]:
    options = context.options
    if options.min_overwrite_percent and options.overwrite_strategy == "clear":
        raise ConfigError(
            'min_overwrite_percent cannot guard overwrite_strategy "clear", which empties a table '
            'before the new rows are counted. Choose "atomic" or "merge", or set it to 0.'
        )
    if options.min_overwrite_percent or any(plan.old_rows is OldRows.MERGE for plan in plans):
        context.reader.first_rows(plans[0].table, 1)  # A key that cannot read fails here, early.
    return {plan.stream: _writer(plan, context) for plan in plans}


def _writer(plan: TablePlan, context: Context) -> Mode:
    if has_generation(plan) and context.generations.is_finished(plan):
        return AddTheRest(plan, context)
    if plan.old_rows is OldRows.MERGE:
        return Merge(plan, context)
    if context.options.overwrite_strategy == "merge":
        if is_history(plan.stream):
            context.announce_swap(plan, "the stream is appended to, so a key can have many rows")
        else:
            advice = " With a key (--key or streams[].key), only changes are written and _ids stay."
            context.announce_swap(plan, "the stream has no primary key", advice)
    context.warn_of_staged_indexes(plan)
    if plan.old_rows is OldRows.SWAP:
        return Swap(plan, context)
    if plan.stream.is_refreshed:
        return ClearAtTheEnd(plan, context)
    return Clear(plan.table, context.clearer)
