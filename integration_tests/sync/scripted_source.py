"""A source that does what script.json says, and notes what it was given. Both are in its folder.

The tests start it some 200 times, so it imports little.
"""

import json
import os
import sys
import time

folder, action, *flags = sys.argv[1:]
with open(f"{folder}/script.json") as file:
    script = json.load(file)
call = {"action": action, "env": dict(os.environ)}
for flag, path in zip(flags[::2], flags[1::2], strict=True):
    with open(path, encoding="utf-8") as file:
        call[flag[2:]] = file.read()
with open(f"{folder}/calls.jsonl", "a") as calls:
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
            import signal

            signal.signal(number, signal.SIG_IGN)
        case ["start a worker"]:
            worker = os.posix_spawnp("sleep", ["sleep", "120"], os.environ)
            with open(f"{folder}/pids", "w") as file:
                print(os.getpid(), worker, file=file)
        case ["wait for", name]:
            deadline = time.monotonic() + 120
            while not os.path.exists(f"{folder}/{name}") and time.monotonic() < deadline:
                time.sleep(0.01)
