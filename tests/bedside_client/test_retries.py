"""The client against a server that misbehaves on cue."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from bedside_client import Client, ServiceError

HANG_UP = None
FINE = (200, {}, b'{"patients": []}')


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            listening.heard.append(self.headers)
            self.close_connection = True
            if answer := listening.answers.pop(0):
                self.send_response(answer[0])
                self.send_header("Connection", "close")
                for name, value in answer[1].items():
                    self.send_header(name, value)
                self.send_header("Content-Length", str(len(answer[2])))
                self.end_headers()
                self.wfile.write(answer[2])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as listening:
        listening.heard, listening.url = [], f"http://127.0.0.1:{listening.server_port}"
        threading.Thread(target=listening.serve_forever, args=(0.01,), daemon=True).start()
        yield listening
        listening.shutdown()


@pytest.fixture
def pauses(monkeypatch):
    monkeypatch.setattr("bedside_client.errors.time.sleep", (taken := []).append)
    return taken


def test_a_busy_or_restarting_service_is_tried_again_when_it_asks(server, pauses):
    server.answers = [(429, {"Retry-After": "7"}, b""), HANG_UP, (503, {}, b""), FINE]
    with Client(server.url, "secret") as client:
        assert client.patients() == []
    assert (pauses[0], len(pauses)) == (7, 3)
    assert [headers["Authorization"] for headers in server.heard] == ["Bearer secret"] * 4


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((422, {}, b'{"title": "Unprocessable", "detail": "the cause"}'), "the cause"),
        ((503, {"Retry-After": "3600"}, b'{"title": "Full"}'), "Full"),
        ((200, {}, b"<html>Some other site</html>"), "not from bedside"),
    ],
)
def test_what_waiting_cannot_mend_is_raised_at_once(server, pauses, answer, message):
    server.answers = [answer]
    with Client(server.url) as client, pytest.raises(ServiceError, match=message) as raised:
        client.patients()
    assert (raised.value.status, pauses) == (answer[0], [])


def test_a_refused_subscription_is_the_same_exception(server):
    server.answers = [(401, {}, b'{"detail": "a token"}')]
    with Client(server.url) as client, pytest.raises(ServiceError, match="a token"):
        client.subscribe()
