"""A static server on 127.0.0.1 that fails on request."""

import io
import os
import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class _Handler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def list_directory(self, path):
        """As Apache does, with links for sorting and to the folder above."""
        links = ["?C=N;O=D", "?C=M;O=A", "/", "#top", *os.listdir(path)]
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        return io.BytesIO("".join(f'<a href="{link}">x</a>' for link in links).encode())

    def send_head(self):
        fault, path = self.server.fault(self.path), self.translate_path(self.path)
        if fault == "hang up":
            return None
        if isinstance(fault, int):
            return self.send_error(fault)
        if not os.path.isfile(path):
            listed = self.server.listing and os.path.isdir(path)
            return super().send_head() if listed else self.send_error(self.server.absent)
        content = Path(path).read_bytes()
        span = self.server.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        self.send_response(206 if span else 200)
        if span:
            content = content[int(span[1]) : int(span[2]) + 1]
        if self.server.length:
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return io.BytesIO(content[: len(content) // 2] if fault == "cut" else content)


@contextmanager
def serving(folder, fault=lambda path: None, *, listing=False, ranges=True, length=True, absent=404):
    """Yields the URL. `fault` may return a status, "cut" for half a body, or "hang up"."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_Handler, directory=folder)) as server:
        server.fault, server.listing = fault, listing
        server.ranges, server.length, server.absent = ranges, length, absent
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
