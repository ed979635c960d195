"""A web server of a folder, on loopback, that fails as it is told."""

import socket
import struct
import threading
from collections import Counter
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


class Handler(SimpleHTTPRequestHandler):
    """Like most small servers, it ignores ranges."""

    def log_message(self, *_):
        pass

    def send_header(self, name, value):
        if name not in self.server.withheld:
            super().send_header(name, value)

    def list_directory(self, path):
        return super().list_directory(path) if self.server.lists else self.send_error(403)

    def do_HEAD(self):
        self._answer(super().do_HEAD)

    def do_GET(self):
        self._answer(super().do_GET)

    def _answer(self, properly):
        key = self.command, self.path
        self.server.requests[key] += 1
        fault = self.server.fault(*key, self.server.requests[key])
        if fault is None:
            properly()
        elif isinstance(fault, int):
            self.send_error(fault)
        elif fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
        elif fault == "silence":
            self.rfile.read(1)  # Until the client hangs up.
        elif (file := self.send_head()) is not None:  # The body is cut.
            with file:
                self.wfile.write(file.read()[:-20] if self.command == "GET" else b"")


class Server(ThreadingHTTPServer):
    """Set `fault` to a function of the method, the path and the number of that request."""

    request_queue_size = 64

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), partial(Handler, directory=str(folder)))
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.withheld, self.lists = Counter(), (), True
        self.fault = lambda method, path, number: None

    def handle_error(self, *_):
        pass  # Clients hang up on purpose.


@contextmanager
def serving(folder):
    with Server(folder) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
