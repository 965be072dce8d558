"""An HTTP server for the files of a folder, with ranges, ETags, and faults on request.

python -m tests.http_store FOLDER HOST PORT
"""

import contextlib
import os
import re
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


class Handler(SimpleHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        store, path = self.server, self.translate_path(self.path)
        store.requests.append((self.command, self.path))
        if status := store.before(self):
            return self.answer(status)
        if os.path.isdir(path):
            return super().do_GET() if self.command == "GET" else super().do_HEAD()
        if not os.path.isfile(path):
            return self.answer(404)
        with open(path, "rb") as file:
            return self.send_file(file)

    def send_file(self, file):
        store, status = self.server, os.fstat(file.fileno())
        size, tag = status.st_size, f'"{status.st_mtime_ns:x}-{status.st_size:x}"'
        headers = {
            "strong": {"ETag": tag},
            "weak": {"ETag": f"W/{tag}"},
            "time": {"Last-Modified": self.date_time_string(status.st_mtime)},
            "none": {},
        }[store.validator]
        if store.checks_tags and self.headers.get("If-Match", tag) != tag:
            return self.answer(412)
        start, stop = 0, size
        asked = store.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if asked:
            start, stop = int(asked[1]), min(int(asked[2]) + 1, size)
            if start >= size:
                return self.answer(416)
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
        self.answer(206 if asked else 200, stop - start, headers)
        if self.command == "GET" and stop > start:
            store.sent.append(stop - start)
            self.connection.sendfile(file, start, stop - start)
        return None

    def answer(self, status, length=0, headers=()):
        self.send_response(status)
        for name, value in {"Content-Length": length, **dict(headers)}.items():
            self.send_header(name, str(value))
        self.end_headers()

    def log_message(self, *arguments):
        pass


class Store(ThreadingHTTPServer):
    request_queue_size = 256
    validator, ranges, checks_tags = "strong", True, True

    def __init__(self, folder, host="127.0.0.1", port=0):
        super().__init__((host, int(port)), partial(Handler, directory=str(folder)))
        self.url = f"http://{host}:{self.server_port}"
        self.requests, self.sent = [], []
        self.before = lambda handler: None
        """It may wait, or give a status to answer with."""

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, address)


@contextlib.contextmanager
def serving(folder, tls=None):
    with Store(folder) as store:
        if tls:
            store.socket = tls.wrap_socket(store.socket, server_side=True)
            store.url = store.url.replace("http", "https")
        threading.Thread(target=store.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield store
        finally:
            store.shutdown()


if __name__ == "__main__":
    server = Store(*sys.argv[1:])
    print("serving", flush=True)
    server.serve_forever()
