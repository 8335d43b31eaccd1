"""Runs a command, and writes its exit code, times and peak memory to the file given first.

Linux starts a child's peak at its parent's, so the parent has to be a small process like this one.
"""

import os
import resource
import sys
import time

if __name__ == "__main__":
    report, *command = sys.argv[1:]
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))  # As many systems have it.
    start = time.perf_counter()
    child = os.posix_spawnp(command[0], command, os.environ)
    os.close(0)  # So that whoever feeds the child notices when it stops reading.
    _, status, usage = os.wait4(child, 0)
    seconds, cpu_seconds = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    with open(report, "w") as file:
        megabytes = usage.ru_maxrss * 1024 / 1e6  # Linux reports KiB.
        print(os.waitstatus_to_exitcode(status), seconds, cpu_seconds, megabytes, file=file)
