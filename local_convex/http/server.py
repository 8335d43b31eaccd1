"""Serves the application on loopback until it is told to stop."""

import logging
import signal
import socket
import sys

from flask import Flask
from waitress.server import create_server

HOST = "127.0.0.1"


def listen(port: int) -> socket.socket:
    return socket.create_server((HOST, port))


def serve(app: Flask, listener: socket.socket) -> None:
    logging.basicConfig(format="%(message)s")
    # Requests wait their turn by design, and waitress would warn about each that does.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    # The routes apply Convex's body limits, and `/api/import` has none.
    server = create_server(app, sockets=[listener], threads=8, max_request_body_size=sys.maxsize)
    try:
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, signal.default_int_handler)
        print(f"local-convex is listening on http://{HOST}:{listener.getsockname()[1]}", flush=True)
        server.run()
    except KeyboardInterrupt:
        pass  # Waitress handles the signal itself, unless it comes before its loop starts.
    finally:
        server.close()
