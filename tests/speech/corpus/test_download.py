"""Downloads from a server that the tests start on loopback."""

import hashlib
import io
import tarfile
import threading
import zipfile
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from mrhmm_jax.cli.console import Console
from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus import download
from mrhmm_jax.speech.corpus.download import Archive, fetch

SOUND = bytes(range(256))
FILES = {"top/wav/a.wav": SOUND, "top/LICENSE": b"free", "top/setup.py": b"not data"}
DIGEST = hashlib.sha256(f"{hashlib.sha256(SOUND).hexdigest()}  wav/a.wav\n".encode()).hexdigest()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(next(self.server.first_statuses, self.server.status))
        self.send_header("Content-Length", len(self.server.body) + self.server.withheld)
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("MRHMM_CACHE", str(tmp_path))
    monkeypatch.setattr(download, "RETRY_SECONDS", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in ("MRHMM_DATA", "MRHMM_OFFLINE"):
        monkeypatch.delenv(name, raising=False)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.status, server.withheld, server.requests = zipped(FILES), 200, 0, 0
        server.first_statuses = iter(())
        url = f"http://127.0.0.1:{server.server_port}/toy.zip"
        server.archive = Archive("toy", url, ("wav/*.wav",), DIGEST, max_bytes=10_000)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def files_under(folder):
    return {
        f.relative_to(folder).as_posix(): f.read_bytes() for f in folder.rglob("*") if f.is_file()
    }


def test_the_data_and_licence_are_fetched_once_however_they_are_packed(server):
    server.body = zipped(dict(reversed(FILES.items())), zipfile.ZIP_STORED)
    folder = fetch(server.archive)
    assert files_under(folder) == {"wav/a.wav": SOUND, "LICENSE": b"free"}
    assert (fetch(server.archive), server.requests) == (folder, 1)


def test_a_tar_is_checked_as_it_was_published(server):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for name, content in FILES.items():
            member = tarfile.TarInfo(name.replace("top", "."))
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    digest, url = hashlib.sha256(packed.getvalue()).hexdigest(), server.archive.url + ".tar.gz"
    tar, server.body = replace(server.archive, url=url, digest=digest), packed.getvalue()[:-1]
    with pytest.raises(InputError, match="bytes differ"):
        fetch(tar)
    server.body = packed.getvalue()
    assert files_under(fetch(tar)) == {"wav/a.wav": SOUND, "LICENSE": b"free"}


FAULTS = {
    "connection dropped": ({"body": zipped(FILES)[:300], "withheld": 99}, "IncompleteRead|short"),
    "cut short": ({"body": zipped(FILES)[:-30]}, "cut short"),
    "not found": ({"status": 404}, "404"),
    "a login page": ({"body": b"<html>"}, "damaged"),
    "altered": ({"body": zipped(FILES | {"top/wav/a.wav": SOUND[::-1]})}, "differ"),
    "a file more": ({"body": zipped(FILES | {"top/wav/b.wav": SOUND})}, "differ"),
    "no data": ({"body": zipped({})}, "differ"),
    "climbs out": ({"body": zipped(FILES | {"top/wav/../../../../b.wav": b""})}, "outside"),
    "backslashes": ({"body": zipped(FILES | {"top\\..\\..\\b.wav": b""})}, "outside"),
    "absolute": ({"body": zipped(FILES | {"/wav/b.wav": b""})}, "outside"),
    "too large": ({"body": bytes(10_001)}, "larger than the limit"),
    "unpacks too large": ({"body": zipped(FILES | {"top/x": bytes(10_001)})}, "unpacks to more"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_download_is_refused_leaves_nothing_and_can_be_retried(tmp_path, server, fault):
    changes, cause = FAULTS[fault]
    vars(server).update(changes)
    with pytest.raises(InputError, match=f"toy: cannot be fetched.*({cause}).*MRHMM_DATA"):
        fetch(server.archive)
    assert list(tmp_path.rglob("*")) == [tmp_path / "corpora"]
    server.body, server.status, server.withheld = zipped(FILES), 200, 0
    assert (fetch(server.archive) / "wav/a.wav").read_bytes() == SOUND


@pytest.mark.parametrize(
    ("changes", "requests"), [({"status": 503}, 3), ({"withheld": 99}, 3), ({"status": 404}, 1)]
)
def test_only_a_fault_that_may_pass_is_tried_again(server, changes, requests):
    vars(server).update(changes)
    with pytest.raises(InputError, match="cannot be fetched"):
        fetch(server.archive)
    assert server.requests == requests


@pytest.mark.parametrize("quiet", [False, True])
def test_a_download_outlasts_a_busy_server_and_keeps_to_quiet(server, capfd, quiet):
    server.first_statuses = iter([503, 429])
    with Console(quiet).showing_log():
        assert (fetch(server.archive) / "wav/a.wav").read_bytes() == SOUND
    out, err = capfd.readouterr()
    assert (out, len(err.splitlines())) == ("", 0 if quiet else 3)


def test_too_many_files_are_refused(server, monkeypatch):
    monkeypatch.setattr(download, "MAX_ARCHIVE_FILES", 2)
    with pytest.raises(InputError, match="or 2 files"):
        fetch(server.archive)


def test_a_local_copy_or_offline_mode_asks_the_server_nothing(tmp_path, server, monkeypatch):
    (tmp_path / "toy").mkdir()
    monkeypatch.setenv("MRHMM_DATA", str(tmp_path))
    assert fetch(server.archive) == tmp_path / "toy"
    monkeypatch.setenv("MRHMM_OFFLINE", "1")
    with pytest.raises(InputError, match="MRHMM_OFFLINE is set"):
        fetch(replace(server.archive, name="other"))
    assert server.requests == 0
