"""A low-code source as a program: python manifest.py MANIFEST ACTION [FLAG]...

The CDK's own `source-declarative-manifest` does not answer `spec` for the manifest. It also puts
the manifest into the config, which a rotated token would then save to the user's file.
"""

import sys
from pathlib import Path

from airbyte_cdk.entrypoint import AirbyteEntrypoint, launch
from airbyte_cdk.sources.declarative.concurrent_declarative_source import (
    ConcurrentDeclarativeSource,
)
from airbyte_cdk.utils.yaml_loader import safe_load_yaml


def main(path: str, arguments: list[str]) -> None:
    try:
        manifest = safe_load_yaml(Path(path).read_bytes())
    except Exception as error:
        sys.exit(f"Error: Cannot read {path} as YAML: {' '.join(str(error).split())}")
    if not isinstance(manifest, dict) or manifest.get("type") != "DeclarativeSource":
        sys.exit(f"Error: {path} is no low-code manifest, which has `type: DeclarativeSource`.")
    files = vars(AirbyteEntrypoint.parse_args(arguments))
    kind = ConcurrentDeclarativeSource
    source = kind(
        source_config=manifest,
        config=kind.read_config(files["config"]) if "config" in files else None,
        catalog=kind.read_catalog(files["catalog"]) if "catalog" in files else None,
        state=kind.read_state(files["state"]) if "state" in files else None,
        custom_components_trusted=False,
    )
    launch(source, arguments)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
