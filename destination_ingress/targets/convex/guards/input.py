"""Input that may be cut short, or that lacks what the user's key or rules name."""

from collections.abc import Collection

from connector_kit.errors import ConfigError, quoted
from destination_ingress.records.paths import field_label
from destination_ingress.targets.convex.encode.seen import Seen
from destination_ingress.targets.convex.guards.ownership import names
from destination_ingress.targets.convex.plan.table import TablePlan

_DEFAULT_PERCENT = 50
_ROWS_THAT_MAY_ALWAYS_GO = 10


def is_too_short(new: int, old: int | None, percent: float | None, *, is_whole: bool) -> bool:
    """`old` is None if the table cannot be counted, and `percent` is `min_overwrite_percent`."""
    if percent is not None:
        return new * 100 < (old or 0) * percent
    if is_whole or old is None:
        return not (is_whole or new)
    loses_most = new * 100 < old * _DEFAULT_PERCENT and old - new > _ROWS_THAT_MAY_ALWAYS_GO
    return loses_most or new == 0 < old


def too_short(plan: TablePlan, new: int, old: int | None, percent: float | None) -> ConfigError:
    change = f"go from {old} rows to {new}" if old else "be emptied"
    why = (
        "nothing proves that the input is whole"
        if percent is None
        else f"that is under min_overwrite_percent ({percent:g})"
    )
    return ConfigError(
        f'Table "{plan.table}" would {change}, and {why}, so it is untouched. Check that the '
        "source or the export ran to its end. If the table really should shrink, give --set "
        "min_overwrite_percent=0, or set that option in the target's config."
    )


def refuse_a_missing_key_part(plan: TablePlan, seen: Seen) -> None:
    """A misspelt part is null in every row, which would merge rows that differ."""
    for path, kinds in zip(plan.incoming_key, seen.key_kinds, strict=True):
        if not kinds and path[0] not in plan.stream.schema.get("properties", ()):
            raise ConfigError(
                f"No row of stream {plan.stream.label} has {field_label(path)}, which is a part "
                "of its key, so none was stored. Check its spelling."
            )


def refuse_unmatched_rules(plan: TablePlan, rules: Collection[str]) -> None:
    if rules:
        raise ConfigError(
            f"The option streams omits or hashes {names(rules)} of stream {plan.stream.label}, "
            "but no record has that field, so none was stored. A misspelt rule would store "
            "what is meant to be hidden. Correct the entry, or remove it."
        )


def already_stored(plan: TablePlan) -> ConfigError:
    return ConfigError(
        f"Stream {plan.stream.label} has no key and is read from the start, as no position of it "
        f'is saved. Table "{plan.table}" already has its first records and would get them twice, '
        f"so it is untouched. To start afresh, give --refresh {quoted(plan.stream.name)}, which "
        "replaces the rows. To add to the table anyway, give --set unsure_append=append_all."
    )


def fewer_columns(plan: TablePlan, lacking: Collection[str], why_not: str | None) -> ConfigError:
    return ConfigError(
        f'Table "{plan.table}" is untouched, because its rows hold {names(lacking)}, which the '
        "input lacks, and an upsert replaces whole rows. Add the columns to the input, or let "
        f"it patch the rows. {why_not} To erase them, give --take-over, or load all the rows with "
        "--mode overwrite."
    )
