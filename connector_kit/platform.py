"""Telling the Airbyte platform from a shell, a CI job or PyAirbyte."""

import os


def on_platform() -> bool:
    """Whether Airbyte started this process. Its launcher sets these variables."""
    in_a_sync = os.environ.get("WORKER_JOB_ID")
    in_a_check = os.environ.get("WORKLOAD_ID") and os.environ.get("OPERATION_TYPE")
    return bool(in_a_sync or in_a_check)
