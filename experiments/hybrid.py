"""A sixth family: a small network whose scores are joined with those of `best`'s Gaussians.

    mrhmm compare CORPUS --families best,experiments/hybrid.py:HYBRID

The network learns the state of each adapted frame from its neighbours. Its posteriors over the
states' priors stand for likelihoods (Bourlard and Morgan 1994).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

import mrhmm_jax as mr
from mrhmm_jax.speech import Family, TrainingContext

NEIGHBOURS = [f"outputs@{offset}" for offset in range(-9, 10, 3)]
BATCH = 512


class Hybrid(mr.Emission):
    gaussians: mr.Emission
    network: eqx.nn.MLP
    log_priors: Float[Array, " states"] = mr.setting()
    share: Float[Array, ""] = mr.setting()
    columns: tuple[int, ...] = eqx.field(static=True)

    def needs(self) -> mr.Needs:
        own = frozenset(self.columns)
        return super().needs() | mr.Needs(columns=own, not_a_density="it joins two scores")

    def scores(self, frames: mr.Frames) -> Float[Array, "frames states"]:
        logits = jax.vmap(self.network)(frames.aux[:, self.columns[0] : self.columns[-1] + 1])
        scaled = jax.nn.log_softmax(logits) - self.log_priors[None]
        return self.share * scaled + (1 - self.share) * self.gaussians.scores(frames)


def add_network(
    model: mr.HMM,
    data: mr.Sequences,
    context: TrainingContext,
    seed: int,
    width: int,
    epochs: int,
    noise: float,
    share: float,
) -> mr.HMM:
    labels, key = context.labels(), jax.random.key(seed)
    inputs = data.aux_units.to_standard(data.all_aux)[:, context.columns].astype(np.float32)
    rows = np.flatnonzero(labels >= 0)
    steps = max(epochs * len(rows) // BATCH, 100)
    network = eqx.nn.MLP(inputs.shape[1], model.states, width, depth=3, key=key)
    optimiser = optax.adamw(optax.cosine_onecycle_schedule(steps, 2e-3, 0.1), weight_decay=0.1)

    def loss(network: eqx.nn.MLP, frames: Array, states: Int[Array, " batch"]) -> Array:
        logits = jax.vmap(network)(frames)
        return optax.softmax_cross_entropy_with_integer_labels(logits, states).mean()

    @eqx.filter_jit
    def step(
        network: eqx.nn.MLP, moments: optax.OptState, key: PRNGKeyArray, *batch: Array
    ) -> tuple:
        noisy = batch[0] + noise * jax.random.normal(key, batch[0].shape, batch[0].dtype)
        gradient = eqx.filter_grad(loss)(network, noisy, batch[1])
        updates, moments = optimiser.update(gradient, moments, eqx.filter(network, eqx.is_array))
        return eqx.apply_updates(network, updates), moments

    moments, random = optimiser.init(eqx.filter(network, eqx.is_array)), np.random.default_rng(seed)
    order = np.concatenate(
        [random.permutation(rows) for _ in range(steps * BATCH // len(rows) + 1)]
    )
    for number, batch in enumerate(order[: steps * BATCH].reshape(steps, BATCH)):
        own = jax.random.fold_in(key, number)
        network, moments = step(network, moments, own, inputs[batch], labels[batch])
    counts = np.bincount(labels[rows], minlength=model.states) + 1
    priors, columns = jnp.log(counts / counts.sum()), tuple(context.columns)
    return mr.with_emission(
        model, Hybrid(model.emission, network, priors, jnp.array(share), columns)
    )


HYBRID = Family(
    "hybrid",
    add_network,
    base="best",
    aux=lambda recipe: NEIGHBOURS,
    iterations=0,
    settings={"seed": None, "width": 512, "epochs": 6, "noise": 0.5, "share": 0.7},
)
