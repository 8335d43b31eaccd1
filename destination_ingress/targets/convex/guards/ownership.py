"""The app's rows, fields and references. `take_over` waives each of these refusals."""

from collections.abc import Collection

from connector_kit.errors import ConfigError, quoted
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.guards.keys import key_label
from destination_ingress.targets.convex.own_tables.tables import TableRecord, TableRecords
from destination_ingress.targets.convex.plan.naming import table_name
from destination_ingress.targets.convex.plan.table import TablePlan

_NAMES_SHOWN = 5


def refusal(plan: TablePlan, cause: str, advice: str, action: str = "replace it") -> ConfigError:
    return ConfigError(
        f'Table "{plan.table}" is untouched, because {cause}. {advice} To {action} regardless, '
        f'give --take-over, or put "take_over": ["{plan.table}"] in the target\'s config.'
    )


def apps_rows(plan: TablePlan) -> ConfigError:
    return refusal(
        plan,
        "it holds rows that the connector has no record of writing, and they would be removed",
        "Choose another table, or append to this one.",
    )


def apps_fields(plan: TablePlan, fields: Collection[str], advice: str) -> ConfigError:
    return refusal(
        plan,
        f"its rows hold {names(fields)}, which the connector did not write and would erase",
        advice,
        "erase them",
    )


def anothers_fields(plan: TablePlan, fields: Collection[str]) -> ConfigError:
    return refusal(
        plan,
        f"another job stored {names(fields)} in its rows, which stream {plan.stream.label} lacks "
        "and would erase",
        "To keep them, set partial_records for the stream, or choose another table.",
        "erase them",
    )


def merged_before(plan: TablePlan, why: str) -> ConfigError:
    return refusal(
        plan,
        f"earlier runs merged it and kept its _ids, and now all would be new, as {why}",
        'Keep its key, or set overwrite_strategy to "atomic".',
    )


def no_row_has_the_key(plan: TablePlan, unknown_fields: Collection[str]) -> ConfigError:
    instead = f", though they have {names(unknown_fields)}" if unknown_fields else ""
    return refusal(
        plan,
        f"none of its rows has the key {key_label(plan.key)}{instead}, so each could end up there "
        "twice",
        "Give the key its old name, or overwrite the table.",
        "add these rows",
    )


def refuse_another_stream(plan: TablePlan, record: TableRecord) -> None:
    """Names such as C++ and C# give one table, which nobody meant them to share."""
    stream = plan.stream
    is_derived = plan.table == table_name(stream.id) != stream.name
    has_named_the_table = record.origin != "source" and record.stream == plan.table
    if is_derived and not has_named_the_table and (record.namespace, record.stream) != stream.id:
        raise refusal(
            plan,
            f"it holds stream {quoted(record.stream)}, and {stream.label} only gets the same name",
            "Choose another table, with --table or in the option streams.",
        )


def refuse_dangling_references(
    plan: TablePlan, deployment: Deployment, records: TableRecords, why: str
) -> None:
    """A swap or a clear gives every row a new `_id`."""
    if referrers := referring_tables(plan, deployment, records):
        raise refusal(
            plan,
            f"it would be replaced whole, as {why}, and the v.id references in table "
            f"{names(referrers)} would then point at nothing",
            "A merge keeps every _id. It needs a unique primary key that stays as it is, "
            'overwrite_strategy "auto", and a deploy key with the permission deployment:data:view.',
        )


def referring_tables(plan: TablePlan, deployment: Deployment, records: TableRecords) -> list[str]:
    """Those that may hold a reference. A key that cannot read cannot tell which are empty."""
    return [
        table
        for table in {*deployment.schema.referrers(plan.table), *records.referrers(plan.table)}
        if deployment.why_unreadable or deployment.row_count(table)
    ]


def refuse_losing_an_index(plan: TablePlan, deployment: Deployment) -> None:
    if indexes := deployment.schema.staged_indexes(plan.table):
        raise refusal(
            plan,
            f"replacing it whole would drop its staged index {names(indexes)}",
            "Enable the index first, or give the stream a primary key and let it merge.",
        )


def names(items: Collection[str]) -> str:
    more = f" and {len(items) - _NAMES_SHOWN} more" * (len(items) > _NAMES_SHOWN)
    return ", ".join(map(quoted, sorted(items)[:_NAMES_SHOWN])) + more
