"""The one place that states the version. `make generate` copies it into the metadata files."""

VERSION = "0.3.0"
