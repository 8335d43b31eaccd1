"""Which mode a table gets. Each refuses here what it can know before the source is read."""

from destination_ingress.targets.base import Mode
from destination_ingress.targets.convex.guards.table import TableGuard
from destination_ingress.targets.convex.modes.base import Context
from destination_ingress.targets.convex.modes.digest_merge import DigestMerge
from destination_ingress.targets.convex.modes.keep import KeepAfterRefresh, KeepOnceChecked
from destination_ingress.targets.convex.modes.replace import replacement
from destination_ingress.targets.convex.plan.old_rows import OldRows


def mode_for(guard: TableGuard, context: Context) -> Mode:
    plan = guard.plan
    is_retry = plan.stream.has_generation and context.generations.is_finished(plan)
    guard.sharing.judge_plan(may_swap=not is_retry)
    if is_retry:
        return KeepAfterRefresh(guard, context)
    guard.judge_plan()
    if plan.old_rows is OldRows.KEEP:
        must_wait = guard.waits_for_the_end or context.appends.waits_for_the_end(plan.stream)
        return KeepOnceChecked(guard, context) if must_wait else Mode()
    if context.options.min_overwrite_percent:
        context.deployment.require_reading()
    if why := _why_no_merge(guard, context):
        return replacement(guard, context, why)
    return DigestMerge(guard, context)


def _why_no_merge(guard: TableGuard, context: Context) -> str | None:
    plan, strategy = guard.plan, context.options.overwrite_strategy
    if strategy in ("atomic", "clear"):
        return f'overwrite_strategy is "{strategy}"'
    if plan.unindexable_key:
        return "its rows have the key under a name that Convex cannot index"
    if plan.old_rows is not OldRows.MERGE:
        if plan.declared_key:
            return "the stream is appended to, so a key can have many rows"
        return "the stream has no primary key"
    if strategy == "merge":
        context.deployment.require_reading()
    if context.deployment.why_unreadable:
        return "the deploy key may not read it"
    return guard.key_change
