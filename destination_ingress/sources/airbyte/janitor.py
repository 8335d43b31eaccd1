"""A program that cleans up after a source, even if the sync was killed.

    python janitor.py FOLDER [COMMAND]...

It waits for the end of its stdin, which holds the id of the source's process group. Then it
removes FOLDER, kills that group, and runs COMMAND.
"""

import contextlib
import os
import shutil
import signal
import sys


def kill_group(leader: int) -> None:
    with contextlib.suppress(OSError):  # They have all gone.
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL)


def main(folder: str, command: list[str]) -> None:
    leader = sys.stdin.read()
    shutil.rmtree(folder, ignore_errors=True)
    if leader:
        kill_group(int(leader))
    if command:
        os.execvp(command[0], command)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
