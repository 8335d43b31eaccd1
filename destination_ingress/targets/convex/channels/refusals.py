"""What a failed write means: a record to find, or a reason to stop."""

from collections.abc import Collection

from connector_kit.errors import ConfigError, TransientError
from connector_kit.http import HttpError
from connector_kit.retry import RetriesExhausted
from destination_ingress.records import Cause, Record
from destination_ingress.targets.base import BatchRefused
from destination_ingress.targets.convex.deployment.import_api import table_list
from destination_ingress.targets.convex.schema.declared import schema_cause

CONFLICT = "OptimisticConcurrencyControlFailure"
TOO_LARGE = Cause(
    "too_large",
    "a proxy in front of Convex refuses a request of its size (HTTP 413)",
    retryable=True,
)
_RECORD_CAUSES = {
    "ValueTooLargeError": ("too_large", "it is over Convex's limit of 1 MiB for a document"),
    "InvalidDocumentError": ("too_deep", "it is nested beyond Convex's limit of 16 levels"),
    "TooNestedError": ("too_deep", "it is nested beyond Convex's limit of 16 levels"),
    "ArrayTooLong": ("array_too_long", "an array is over Convex's limit of 8,192 elements"),
    "TooManyFieldsError": ("too_many_fields", "an object is over Convex's limit of 1,024 fields"),
    "MissingPrimaryKeyValue": ("missing_key", "a field of its primary key is absent"),
}
_INDEX_ERRORS = ("IndexNotFoundError", "FieldNotInIndex", "InvalidIndexRange")


def explain_refused_write(error: HttpError, tables: Collection[str]) -> Exception:
    reply = error.reply
    detail = str(reply.fields.get("message", ""))
    if reply.code == "SchemaEnforcementError":
        return BatchRefused(schema_cause("the app's schema.ts refuses it", detail))
    if reply.code in _RECORD_CAUSES:
        return BatchRefused(Cause(*_RECORD_CAUSES[reply.code], detail=detail))
    if reply.status == 413:  # Never Convex's own answer.
        return BatchRefused(TOO_LARGE)
    if reply.code in _INDEX_ERRORS:
        return TransientError(
            f"The primary key index of {table_list(tables)} was changed or removed during the "
            f"sync ({reply.summary}). Check that no other connection writes there with another "
            "key, and run the sync again."
        )
    if reply.code == "TooManyTables":
        return ConfigError(
            "The deployment has reached Convex's limit of 10,000 tables. Delete some, or sync "
            "fewer streams."
        )
    return error


def explain_conflicts(tables: Collection[str], busy: Record | None, count: int) -> Exception:
    """`busy` is the record that the write was narrowed down to, if it could be."""
    gave_up = f"Gave up after {count} conflict{'s' * (count != 1)} ({CONFLICT})."
    if busy is None:
        return TransientError(
            f"Something else keeps changing {table_list(tables)}, as by clearing it, changing its "
            f"indexes or creating tables beside it. {gave_up} Run the sync again once that is over."
        )
    return TransientError(
        f"The record on line {busy.position} of stream {busy.stream.label} cannot be written, even "
        f"alone, because its row in {table_list(tables)} keeps changing: your app or another sync "
        f"is writing it too. {gave_up} Pause that writer and run the sync again, or keep the "
        "fields that the app changes in a table of their own."
    )


def explain_failed_write(error: RetriesExhausted, keyed_tables: Collection[str]) -> Exception:
    if error.status != 500 or not keyed_tables:
        return error
    return TransientError(
        f"Convex kept answering HTTP 500 to a deduplicated write to {table_list(keyed_tables)}. A "
        "likely cause is duplicate keys already in the table, left by an Append sync or by the "
        "app. An overwrite with --dry-run names such a key. Remove the duplicate rows or clear the "
        "table, and run the sync again."
    )
