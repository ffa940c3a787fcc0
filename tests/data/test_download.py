import hashlib
import http.server
import socket
import threading
import time
from email.utils import formatdate
from types import SimpleNamespace

import pytest

from sddpgym.data import catalogue
from sddpgym.data.catalogue import CATALOGUE, Published, fetch

CONTENT = b"a,b\n1,2\n"
OK = b"HTTP/1.1 200 OK\r\n"
CUT = {
    "short of its length": OK + b"Content-Length: 8\r\n\r\na,b",
    "within a chunk": OK + b"Transfer-Encoding: chunked\r\n\r\n8\r\na,b",
    "of no stated length": OK + b"\r\na,b",
    "before any answer": b"",
}


def status(code, retry_after=None):
    header = "" if retry_after is None else f"Retry-After: {retry_after}\r\n"
    return f"HTTP/1.1 {code} Sorry\r\n{header}Content-Length: 0\r\n\r\n".encode()


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds of each pause, which is not really taken."""
    taken = []
    monkeypatch.setattr(catalogue, "time", SimpleNamespace(sleep=taken.append))
    return taken


@pytest.fixture
def faults():
    """The raw answers that the server gives before it serves its file."""
    return []


def publish(port, monkeypatch, tmp_path):
    file = Published(f"http://127.0.0.1:{port}/tiny.csv", hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setitem(CATALOGUE, "tiny", [file])
    monkeypatch.setenv("SDDPGYM_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def served(tmp_path, monkeypatch, faults):
    """The one file of a data set "tiny", on a server of our own."""
    site = tmp_path / "site"
    site.mkdir()
    (site / "tiny.csv").write_bytes(CONTENT)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def __init__(self, *given):
            super().__init__(*given, directory=site)

        def do_GET(self):
            self.wfile.write(faults.pop(0)) if faults else super().do_GET()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        publish(server.server_port, monkeypatch, tmp_path)
        yield site / "tiny.csv"
        server.shutdown()


@pytest.mark.floors
def test_a_file_is_downloaded_once(served):
    assert (fetch("tiny") / "tiny.csv").read_bytes() == CONTENT
    served.unlink()
    assert (fetch("tiny") / "tiny.csv").read_bytes() == CONTENT


def test_a_damaged_copy_is_replaced(served):
    (fetch("tiny") / "tiny.csv").write_bytes(b"a,b\n")
    assert (fetch("tiny") / "tiny.csv").read_bytes() == CONTENT


@pytest.mark.parametrize(("fault", "cause"), [("gone", "404"), ("changed", "another SHA-256")])
def test_a_failed_download_says_where_to_put_the_files(served, tmp_path, fault, cause):
    served.unlink() if fault == "gone" else served.write_bytes(b"other")
    with pytest.raises(ValueError, match=cause) as caught:
        fetch("tiny")
    assert str(tmp_path / "cache" / "tiny") in str(caught.value)
    assert CATALOGUE["tiny"][0].url in str(caught.value)
    assert not list((tmp_path / "cache").rglob("*.csv"))


@pytest.mark.parametrize("fault", [429, 500, 502, 503, *CUT])
@pytest.mark.floors
def test_a_passing_fault_is_tried_again_after_growing_pauses(served, faults, pauses, fault):
    faults += [CUT[fault] if fault in CUT else status(fault)] * 2
    assert (fetch("tiny") / "tiny.csv").read_bytes() == CONTENT
    assert pauses == [1, 2]


def test_five_attempts_are_the_most(served, faults, pauses):
    faults += [status(503)] * 6
    with pytest.raises(ValueError, match="503"):
        fetch("tiny")
    assert (pauses, len(faults)) == ([1, 2, 4, 8], 1)


@pytest.mark.parametrize("code", [403, 404, 410])
def test_a_lasting_refusal_is_not_repeated(served, faults, pauses, code):
    faults.append(status(code))
    with pytest.raises(ValueError, match=f"{code} Client Error"):
        fetch("tiny")
    assert pauses == []


@pytest.mark.floors
def test_a_server_that_cannot_be_reached_is_not_waited_for(monkeypatch, tmp_path, pauses):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        publish(deaf.getsockname()[1], monkeypatch, tmp_path)
        with pytest.raises(ValueError, match="Save these files"):
            fetch("tiny")
    assert pauses == []


@pytest.mark.floors
def test_retry_after_is_heeded_in_seconds_and_as_a_date(served, faults, pauses, monkeypatch):
    now = 1_700_000_000
    monkeypatch.setattr(time, "time", lambda: now)
    faults += [status(429, 17), status(503, formatdate(now + 40, usegmt=True)), status(429, "soon")]
    fetch("tiny")
    assert pauses == [17, 40, 4]


def test_a_long_retry_after_is_passed_on_to_the_user(served, faults, pauses):
    faults.append(status(429, 3600))
    with pytest.raises(ValueError, match="try again in 3,600 s"):
        fetch("tiny")
    assert pauses == []
