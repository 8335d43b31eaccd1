"""Packages from npm, each set in a folder of its own in the cache."""

import shutil
import subprocess

from integration_tests.harness.programs import cached, missing

TYPESCRIPT = "typescript@7.1.2"


def node_modules(*packages):
    if not (shutil.which("node") and shutil.which("npm")):
        missing("Node.js and npm are not installed")
    with cached("-".join(["npm", *packages])) as (folder, empty):
        if empty:
            folder.mkdir(exist_ok=True)
            options = ["--no-audit", "--no-fund", "--ignore-scripts", "--no-update-notifier"]
            subprocess.run(["npm", "install", "--prefix", folder, *options, *packages], check=True)
    return folder / "node_modules"
