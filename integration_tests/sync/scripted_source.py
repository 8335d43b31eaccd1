"""A source that does what script.json says, and notes what it was given. Both are in its folder."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

folder, action, *flags = sys.argv[1:]
script = json.loads(Path(folder, "script.json").read_text())
files = zip(flags[::2], flags[1::2], strict=True)
call = {"action": action, "env": dict(os.environ)}
call |= {flag[2:]: Path(path).read_text("utf-8") for flag, path in files}
with Path(folder, "calls.jsonl").open("a") as calls:
    print(json.dumps(call), file=calls)

for step in script[action]:
    match step:
        case ["print", text]:
            print(text, end="", flush=True)
        case ["stderr", text]:
            print(text, file=sys.stderr, flush=True)
        case ["exit", code]:
            sys.exit(code)
        case ["signal", number]:
            os.kill(os.getpid(), number)
        case ["ignore", number]:
            signal.signal(number, signal.SIG_IGN)
        case ["start a worker"]:
            worker = subprocess.Popen(["sleep", "120"])
            Path(folder, "pids").write_text(f"{os.getpid()} {worker.pid}")
        case ["wait for", name]:
            deadline = time.monotonic() + 120
            while not Path(folder, name).exists() and time.monotonic() < deadline:
                time.sleep(0.01)
