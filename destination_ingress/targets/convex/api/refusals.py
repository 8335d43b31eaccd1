"""What a failed write means: a record to find, or a reason to stop."""

from collections.abc import Collection

from connector_kit.errors import ConfigError, TransientError
from connector_kit.http import HttpError
from connector_kit.retry import RetriesExhausted
from destination_ingress.records import Fault
from destination_ingress.targets.base import BatchRefused
from destination_ingress.targets.convex.api.client import table_list
from destination_ingress.targets.convex.schema.declared import schema_fault

_RECORD_FAULTS = {
    "ValueTooLargeError": ("too_large", "it is over Convex's limit of 1 MiB for a document"),
    "InvalidDocumentError": ("too_deep", "it is nested beyond Convex's limit of 16 levels"),
    "TooNestedError": ("too_deep", "it is nested beyond Convex's limit of 16 levels"),
    "ArrayTooLong": ("array_too_long", "an array is over Convex's limit of 8,192 elements"),
    "TooManyFieldsError": ("too_many_fields", "an object is over Convex's limit of 1,024 fields"),
    "MissingPrimaryKeyValue": ("missing_key", "a field of its primary key is absent"),
}
_INDEX_FAULTS = ("IndexNotFoundError", "FieldNotInIndex", "InvalidIndexRange")


def explain_refused_write(error: HttpError, tables: Collection[str]) -> Exception:
    reply = error.reply
    detail = str(reply.fields.get("message", ""))
    if reply.code == "SchemaEnforcementError":
        return BatchRefused(schema_fault("the app's schema.ts refuses it", detail))
    if reply.code in _RECORD_FAULTS:
        return BatchRefused(Fault(*_RECORD_FAULTS[reply.code], detail=detail))
    if reply.status == 413:  # Never Convex's own answer.
        message = "a proxy in front of Convex refuses a request of its size (HTTP 413)"
        return BatchRefused(Fault("too_large", message, retryable=True))
    if reply.code in _INDEX_FAULTS:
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


def explain_failed_write(error: RetriesExhausted, keyed_tables: Collection[str]) -> Exception:
    if error.status != 500 or not keyed_tables:
        return error
    return TransientError(
        f"Convex kept answering HTTP 500 to a deduplicated write to {table_list(keyed_tables)}. A "
        "likely cause is duplicate keys already in the table, left by an Append sync or by the "
        "app. Remove the duplicate rows or clear the table, and run the sync again."
    )
