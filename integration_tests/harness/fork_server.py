"""Imports both connectors once, and forks a process for each command line that a test sends.

Started by `forks.py`, with the number of a socket. A request is four descriptors on that socket:
a line for the conversation, then the command's stdin, stdout and stderr.
"""

import contextlib
import gc
import importlib
import json
import os
import pkgutil
import runpy
import select
import socket
import sys

PACKAGES = ["connector_kit", "destination_ingress", "source_egress"]


def preload():
    gc.disable()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Threads do not survive a fork.
    sys.modules["airbyte_cdk"] = None  # The commands never import it, so neither may this.
    for package in PACKAGES:
        folders = importlib.import_module(package).__path__
        for module in pkgutil.walk_packages(folders, f"{package}.", onerror=lambda _name: None):
            if not module.name.endswith("__main__"):
                with contextlib.suppress(Exception):  # A command that needs it will show why.
                    importlib.import_module(module.name)
    del sys.modules["airbyte_cdk"]
    models = [sys.modules["connector_kit.settings"].Settings]
    for model in models:
        model.model_rebuild()
        models += model.__subclasses__()
    sys.modules["destination_ingress.cli"].parser()  # For its patterns and its late imports.
    gc.freeze()
    gc.enable()


def serve(requests):
    """Returns only in a command's own process, with what that process is to run."""
    running = {}  # By a descriptor that is readable once the process has ended.
    while True:
        for ready in select.select([requests, *running], [], [])[0]:
            if ready is not requests:
                pid, conversation = running.pop(ready)
                tell(conversation, os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
                close(ready, conversation)
                continue
            if not (descriptors := socket.recv_fds(requests, 1, 4)[1]):
                os._exit(0)
            conversation, *streams = descriptors
            if (pid := os.fork()) == 0:
                close(requests.detach(), *running, *(other for _, other in running.values()))
                for number, descriptor in enumerate(streams):
                    os.dup2(descriptor, number)
                close(*streams)
                with open(conversation, "rb") as lines:
                    return json.loads(lines.readline())
            close(*streams)
            running[os.pidfd_open(pid)] = pid, conversation
            tell(conversation, pid)


def tell(conversation, number):
    with contextlib.suppress(OSError):
        os.write(conversation, b"%d\n" % number)


def close(*descriptors):
    for descriptor in descriptors:
        os.close(descriptor)


def become(words, env, cwd):
    """Do what `python WORDS` does."""
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    if words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")


if __name__ == "__main__":
    preload()
    become(**serve(socket.socket(fileno=int(sys.argv[1]))))
