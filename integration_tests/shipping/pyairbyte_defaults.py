"""Run by PyAirbyte's own Python: SOURCE CONFIG DESTINATION CONFIG cache|direct."""

import json
import sys
from pathlib import Path

import airbyte

source_program, source_config, destination_program, destination_config, route = sys.argv[1:]
source = airbyte.get_source(
    "source-keyless",
    config=json.loads(source_config),
    local_executable=Path(source_program),
    streams="*",
)
destination = airbyte.get_destination(
    "destination-ingress",
    config=json.loads(destination_config),
    local_executable=Path(destination_program),
)
destination.write(source, **({} if route == "cache" else {"cache": False}))
