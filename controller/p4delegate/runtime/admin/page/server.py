"""A read-only HTTP server, in threads of its own so that no browser can hold up a write."""

import contextlib
import json
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest

from p4delegate import peers
from p4delegate.errors import RunError
from p4delegate.p4runtime.tls import is_private
from p4delegate.runtime.admin.page.metrics import StatusCollector

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_POLICY = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'"
_POLL_S = 0.05


@contextlib.contextmanager
def serving(
    port: int,
    state: Callable[[], dict[str, Any]],
    metrics: CollectorRegistry,
    owner_uid: int | None = None,
) -> Iterator[None]:
    """Serves the page on loopback; with `owner_uid`, only to that account and root.

    `state` is called from other threads.
    """

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            peer = self.client_address
            # Another site's script could reach us through a name that it points at loopback.
            host = self.headers.get("Host", "")
            if owner_uid is not None and not peers.is_owner_or_root(owner_uid, peer, port):
                self.send_error(HTTPStatus.FORBIDDEN, peers.refusal(owner_uid, port))
            elif not (is_private(host) or is_private(f"{host}:80")):
                self.send_error(HTTPStatus.FORBIDDEN, "Use 127.0.0.1 or localhost")
            elif path in _FILES:
                name, kind = _FILES[path]
                self._send(Path(__file__).with_name(name).read_text(encoding="utf-8"), kind)
            elif path == "/state.json":
                self._send(json.dumps(state()), "application/json")
            elif path == "/metrics":
                (of_the_status := CollectorRegistry()).register(StatusCollector(state()))
                text = generate_latest(of_the_status) + generate_latest(metrics)
                self._send(text.decode(), "text/plain; version=0.0.4")
            elif path == "/health":
                found = state()["troubles"]
                code = HTTPStatus.SERVICE_UNAVAILABLE if found else HTTPStatus.OK
                self._send(
                    json.dumps({"healthy": not found, "problems": found}), "application/json", code
                )
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

        def log_message(self, *_: Any) -> None:
            """The page asks every second, which would bury the controller's log."""

        def _send(self, text: str, kind: str, code: HTTPStatus = HTTPStatus.OK) -> None:
            self.send_response(code)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Security-Policy", _POLICY)
            self.send_header("Cache-Control", "no-store")
            with contextlib.suppress(ConnectionError):
                self.end_headers()
                self.wfile.write(text.encode())

    try:
        server = ThreadingHTTPServer((peers.LOOPBACK, port), Handler)
    except OSError as error:
        raise RunError(f"page_port: cannot listen on {port}: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, args=(_POLL_S,), daemon=True).start()
    with server:
        try:
            yield
        finally:
            server.shutdown()
