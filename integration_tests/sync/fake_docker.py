"""A stand-in for the `docker` command. Its "image" is the command in FAKE_IMAGE.

As in a real container, only mounted files can be named, and they must be readable by another user.
"""

import argparse
import json
import os
import shlex
import sys
from pathlib import Path

with open(os.environ["FAKE_DOCKER_LOG"], "a") as log:
    print(json.dumps(sys.argv[1:]), file=log)
if sys.argv[1] == "run":
    parser = argparse.ArgumentParser()
    for flag in ("--rm", "--init"):
        parser.add_argument(flag, action="store_true")
    for flag in ("--log-driver", "--name", "--volume"):
        parser.add_argument(flag, required=True)
    parser.add_argument("image")
    parser.add_argument("words", nargs=argparse.REMAINDER)
    options = parser.parse_args(sys.argv[2:])
    outside, inside = options.volume.split(":")
    action, *words = options.words
    for n in range(1, len(words), 2):
        path = Path(outside, Path(words[n]).relative_to(inside))
        assert (
            not path.is_symlink() and path.stat().st_mode & 0o4 and path.parent.stat().st_mode & 1
        )
        assert not path.parents[1].stat().st_mode & 0o77
        words[n] = str(path)
    image = shlex.split(os.environ["FAKE_IMAGE"])
    os.execv(image[0], [*image, action, *words])
