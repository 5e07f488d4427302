"""Run by test_sharding.py in a process of its own, since JAX counts its devices only once."""

import jax

jax.config.update("jax_num_cpu_devices", 4)

import numpy as np  # noqa: E402

import mrhmm_jax as mr  # noqa: E402
from mrhmm_jax.inference.semirings import Sum  # noqa: E402
from mrhmm_jax.training.devices import (
    Sharded,  # noqa: E402
    sharded,  # noqa: E402
)
from mrhmm_jax.training.passes import expectations  # noqa: E402
from tests.contract import compilations  # noqa: E402
from tests.training.shared import (  # noqa: E402
    DATA,
    assert_same_fit,
    gaussian,
    lowered,
    spherical,
)

random = np.random.default_rng(0)
outputs = [DATA.outputs[number] for number in random.integers(12, size=1500)]
outputs[700] = outputs[700][:2]
many = mr.sequences([rows + random.normal(size=rows.shape) for rows in outputs])
assert len(many.packed()) > 2 and len(many.packed()) % 4, "the shares must be uneven"

expected = mr.fit(gaussian(), many, 4, None)
for devices in 1, jax.devices()[2:], "all":
    found = mr.fit(gaussian(), many, 4, None, devices=devices)
    assert_same_fit(found, expected, 1e-4)
    assert found.skipped == ("700",)
with compilations() as compiled:
    assert_same_fit(mr.fit(gaussian(), lambda: [many], 4, None, devices=4), expected, 1e-4)
assert not compiled, compiled

# One batch leaves three devices idle, and this model's gradients must be summed just once.
assert_same_fit(mr.fit(spherical(), DATA, 3, None, devices=4), mr.fit(spherical(), DATA, 3, None))

runner = Sharded(jax.devices())
batches = runner.rounds(many)[0].batches
assert len({shard.device for shard in batches.position.addressable_shards}) == 4
assert "all_reduce" in lowered(sharded(expectations, runner.mesh), gaussian(), batches, Sum())
