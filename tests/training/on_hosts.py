"""Run twice at once by test_devices.py, with a port, a host and a folder. Host 1 dies last."""

import os
import signal
import sys
from pathlib import Path

import jax
import pytest

import mrhmm_jax as mr

address, host, folder = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2]), Path(sys.argv[3])
jax.config.update("jax_num_cpu_devices", 1)
jax.distributed.initialize(
    address,
    num_processes=2,
    process_id=host,
    cluster_detection_method="deactivate",
    coordinator_bind_address=address,
    heartbeat_timeout_seconds=10,
)

from tests.training.shared import (  # noqa: E402
    DATA,
    assert_same_bits,
    assert_same_fit,
    gaussian,
    interrupt_at,
)

share = DATA[:8] if host == 0 else DATA[8:]
expected = mr.fit(gaussian(data=DATA[:8]), DATA)


def together(data, **options):
    return mr.fit(gaussian(data=share), data, devices="all", **options)


uneven = together(share)
assert_same_fit(uneven, expected, 1e-4)
assert_same_fit(together([DATA] if host == 1 else []), expected, 1e-4)
mr.save(folder / f"{host}.mrhmm", uneven.model)

with pytest.raises(mr.InputError, match="the model has 2 output columns"):
    together(share if host == 0 else mr.sequences([[1.0, 2.0, 3.0]]))
with pytest.raises(mr.InputError, match="the hosts differ"):
    together(share, iterations=5 + host)

path = folder / f"{host}.checkpoint"
with pytest.raises(KeyboardInterrupt):
    together(share, checkpoint=path, progress=interrupt_at(1))
assert_same_bits(together(share, checkpoint=path), uneven)
assert path.exists() == (host == 0)


def die(iteration, _):
    (folder / f"{host}.passed").touch()
    if host == 1 and iteration == 2:
        os.kill(os.getpid(), signal.SIGKILL)


together(share, tolerance=None, progress=die)
