"""A folder with a schema.ts, under Convex's own npm packages and the TypeScript compiler."""

import json
import shutil
from pathlib import Path

from integration_tests.harness.node import TYPESCRIPT, node_modules
from integration_tests.harness.process import run

PACKAGES = ["convex@1.51.0", "convex-test@0.0.73", TYPESCRIPT]
_RUNNER = """
import { readFileSync } from "node:fs";
import { check } from "./check_rows.js";
console.log(JSON.stringify(await check(JSON.parse(readFileSync(0, "utf8")))));
"""
# Modules are resolved as in the tsconfig.json that Convex gives an app.
_OPTIONS = "--strict --skipLibCheck --target es2022 --module esnext --moduleResolution bundler"


def compile_app(folder, *more_files):
    (folder / "package.json").write_text('{"type": "module"}')
    (folder / "node_modules").symlink_to(node_modules(*PACKAGES))
    shutil.copy(Path(__file__).with_name("check_rows.ts"), folder)
    files = ["schema.ts", "check_rows.ts", *more_files]
    run(["node_modules/.bin/tsc", *_OPTIONS.split(), *files], cwd=folder).ok()
    # Convex bundles an app, so its imports need no ending. Node's do.
    compiled = folder / "schema.js"
    compiled.write_text(compiled.read_text().replace('"./imported"', '"./imported.js"'))


def check(folder, cases):
    """For each `{table, row, key}`, the rows that its key finds in convex-test, or the refusal."""
    command = ["node", "--input-type=module", "--eval", _RUNNER]
    result = run(command, json.dumps(cases).encode(), cwd=folder)
    assert result.code == 0, result.stderr.decode()
    return json.loads(result.stdout, parse_int=float)  # JavaScript writes 2.0**64 in digits.


def declared_schema(folder):
    """The compiled schema.ts as `npx convex deploy` sends it."""
    script = 'import schema from "./schema.js"; console.log(schema.export());'
    result = run(["node", "--input-type=module", "--eval", script], cwd=folder)
    assert result.code == 0, result.stderr.decode()
    return json.loads(result.stdout)
