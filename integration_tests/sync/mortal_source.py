"""Runs a real source, copies what it prints to a file, and can kill it after so many records."""

import os
import signal
import subprocess
import sys
from pathlib import Path

copy_path, *command = sys.argv[1:]
# The source is installed without bytecode. Compiling it at each start would double the test's time.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
if "discover" in command:  # Once is enough, as a real source takes seconds to start.
    found = Path(f"{copy_path}.discovered")
    if not found.exists():
        found.write_bytes(subprocess.check_output(command))
    sys.stdout.buffer.write(found.read_bytes())
    sys.exit()

records_left = int(os.environ.get("DIES_AFTER_RECORDS", -1))
with subprocess.Popen(command, stdout=subprocess.PIPE) as source, open(copy_path, "wb") as copy:
    for line in source.stdout:
        for file in (copy, sys.stdout.buffer):
            file.write(line)
            file.flush()
        records_left -= b'"RECORD"' in line[:20]
        if records_left == 0:
            source.kill()
            os.kill(os.getpid(), signal.SIGKILL)
sys.exit(source.returncode)
