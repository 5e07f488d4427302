import ipaddress
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import mrhmm_jax as mr
from tests.training.shared import arrays

ROOT = Path(__file__).parents[2]
SECONDS_TO_NOTICE_A_DEATH = 30  # The workers' heartbeat timeout of 10, and 20 more.


def name_is_loopback():
    """Gloo listens at whatever address the host's own name has."""
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def start(stack, log, script, *arguments):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    process = subprocess.Popen(
        [sys.executable, "-m", f"tests.training.{script}", *map(str, arguments)],
        cwd=ROOT,
        env=environment | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        stdout=stack.enter_context(log.open("w")),
        stderr=subprocess.STDOUT,
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def test_two_and_four_devices_give_the_same_model(tmp_path):
    with ExitStack() as stack:
        process = start(stack, tmp_path / "log", "on_devices")
        assert process.wait(400) == 0, (tmp_path / "log").read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="tested with Linux's gloo only")
def test_two_processes_give_the_same_model_and_neither_outlives_the_other(tmp_path):
    if not name_is_loopback():
        pytest.skip("the host's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    logs = [tmp_path / f"{host}.log" for host in (0, 1)]
    with ExitStack() as stack:
        first, second = (start(stack, logs[n], "on_hosts", port, n, tmp_path) for n in (0, 1))
        assert second.wait(400) == -signal.SIGKILL, [log.read_text() for log in logs]
        assert first.wait(SECONDS_TO_NOTICE_A_DEATH) != 0
    assert len(list(tmp_path.glob("*.passed"))) == 2, [log.read_text() for log in logs]
    ours, theirs = (arrays(mr.load(tmp_path / f"{host}.mrhmm")) for host in (0, 1))
    assert [leaf.tobytes() for leaf in ours] == [leaf.tobytes() for leaf in theirs]
