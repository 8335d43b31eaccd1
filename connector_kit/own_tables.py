"""The tables that the destination keeps for itself in a Convex deployment."""

REJECTED_TABLE = "airbyte_rejected_records"
STATE_TABLE = "airbyte_sync_state"
GENERATIONS_TABLE = "airbyte_generations"
REJECTED_STREAMS_TABLE = "airbyte_rejected_streams"
TABLES_TABLE = "airbyte_tables"
CALLS_TABLE = "airbyte_calls"
DIGESTS_TABLE = "airbyte_digests"
IDS_TABLE = "airbyte_ids"
RUNS_TABLE = "airbyte_runs"
LOCKS_TABLE = "airbyte_locks"
RECEIPTS_TABLE = "airbyte_receipts"

# Any run may leave these. The source does not list them, or a copy of "every stream" to another
# deployment would be refused.
UNLISTED_TABLES = (
    REJECTED_STREAMS_TABLE,
    TABLES_TABLE,
    CALLS_TABLE,
    DIGESTS_TABLE,
    IDS_TABLE,
    RUNS_TABLE,
    LOCKS_TABLE,
    RECEIPTS_TABLE,
)
OWN_TABLES = (REJECTED_TABLE, STATE_TABLE, GENERATIONS_TABLE, *UNLISTED_TABLES)
