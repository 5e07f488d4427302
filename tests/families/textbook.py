"""Gaussian HMMs with missing values as a textbook has them: dense matrices and float64 loops.

Everything is in the model's standard units. Nothing here calls the package's algebra.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from tests.oracles import dense_arcs, log_softmax


class Gaussians(NamedTuple):
    weights: np.ndarray  # [states, modes, components]
    regression: np.ndarray  # [states, components, dim, 1 + regressors]
    covariances: np.ndarray

    @classmethod
    def of(cls, mixture):
        means, slopes = np.asarray(mixture.means, float), np.asarray(mixture.coefficients, float)
        weights = softmax(np.asarray(mixture.log_weights, float), -1)
        regression = np.concatenate([means[..., None], slopes], -1)
        return cls(weights, regression, mixture.covariance.matrices())

    def log_density(self, state, outputs, regressors=(), mode=0):
        terms = [
            multivariate_normal.logpdf(outputs, regression @ np.r_[1, regressors], covariance)
            for regression, covariance in zip(
                self.regression[state], self.covariances[state], strict=True
            )
        ]
        return logsumexp(terms, b=self.weights[state, mode])


def arc_table(transitions):
    """Fixed log weights as [modes, from, to]."""
    return dense_arcs(transitions.topology, log_softmax(np.asarray(transitions.log_weights).T))


def forward_backward(initial, arcs, scores):
    """Log weights in; the log-likelihood, the posteriors and each step's arc counts out."""
    arcs = np.broadcast_to(arcs, (len(scores) - 1, *arcs.shape[-2:]))
    alpha, beta = scores + initial, np.zeros_like(scores)
    for t in range(1, len(scores)):
        alpha[t] = scores[t] + np.logaddexp.reduce(alpha[t - 1][:, None] + arcs[t - 1], 0)
        beta[-t - 1] = np.logaddexp.reduce(arcs[-t] + scores[-t] + beta[-t], 1)
    total = np.logaddexp.reduce(alpha[-1])
    pairs = alpha[:-1, :, None] + arcs + (scores + beta)[1:, None]
    return total, np.exp(alpha + beta - total), np.exp(pairs - total)


def weighted_fit(moments, inputs, is_full):
    """The regression and covariance from sums of products of [inputs, outputs]."""
    regression = np.linalg.solve(moments[:inputs, :inputs], moments[:inputs, inputs:]).T
    scatter = (moments[inputs:, inputs:] - regression @ moments[:inputs, inputs:]) / moments[0, 0]
    return regression, scatter if is_full else np.diag(np.diag(scatter))


def _conditioned(mean, covariance, rows):
    """Each row's log density, and its expected products of [1, row], given its present values."""
    densities, products = np.zeros(len(rows)), np.zeros((len(rows), len(mean) + 1, len(mean) + 1))
    for seen in np.unique(~np.isnan(rows), axis=0):
        chosen = (~np.isnan(rows) == seen).all(1)
        known, among = rows[chosen][:, seen], covariance[np.ix_(seen, seen)]
        if seen.any():
            densities[chosen] = multivariate_normal.logpdf(known, mean[seen], among)
        gain = np.linalg.solve(among, covariance[seen])
        filled = np.insert(mean + (known - mean[seen]) @ gain, 0, 1, 1)
        doubt = block_diag(0, covariance - covariance[:, seen] @ gain)
        products[chosen] = filled[:, :, None] * filled[:, None] + doubt
    return densities, products


class JointHMM:
    """An ergodic HMM of [a, x], in which each component is one dense Gaussian."""

    def __init__(self, model, data):
        mixture, self.aux = model.emission, None
        rows = model.output_units.to_standard(data.all_outputs)
        self.log_jacobian = -(~np.isnan(rows) @ np.log(model.output_units.spread)).sum()
        if hasattr(mixture, "auxiliary"):
            mixture, self.aux = mixture.conditional, Gaussians.of(mixture.auxiliary)
            aux = model.aux_units.to_standard(data.all_aux)
            self.log_jacobian -= (~np.isnan(aux) @ np.log(model.aux_units.spread)).sum()
            rows = np.hstack([aux, rows])
        self.rows, self.split, self.outputs = rows, data.split, Gaussians.of(mixture)
        self.is_full = hasattr(mixture.covariance, "shear")
        self.initial, self.arcs = log_softmax(model.log_initial), arc_table(model.transitions)[0]

    def _component(self, state, component):
        regression = self.outputs.regression[state, component]
        noise = self.outputs.covariances[state, component]
        if self.aux is None:
            return regression[:, 0], noise
        row = min(state, len(self.aux.weights) - 1)
        centre, spread = self.aux.regression[row, 0, :, 0], self.aux.covariances[row, 0]
        size, slopes = len(centre), regression[:, 1:]
        mixing = np.eye(self.rows.shape[1])
        mixing[size:, : slopes.shape[1]] = slopes
        mean = mixing @ np.r_[centre, regression[:, 0]]
        return mean, mixing @ block_diag(spread, noise) @ mixing.T

    def step(self):
        """One iteration of EM. Returns the log-likelihood before it, in the user's units."""
        weights = self.outputs.weights[:, 0]
        found = [_conditioned(*self._component(*i), self.rows) for i in np.ndindex(weights.shape)]
        densities, products = (
            np.reshape(each, weights.shape + each[0].shape) for each in zip(*found, strict=True)
        )
        densities += np.log(weights)[..., None]
        passes = [
            forward_backward(self.initial, self.arcs, scores)
            for scores in self.split(logsumexp(densities, 1).T)
        ]
        totals, posteriors, pairs = zip(*passes, strict=True)
        shares = softmax(densities, 1) * np.concatenate(posteriors).T[:, None]
        with np.errstate(divide="ignore"):
            self.initial = np.log(np.mean([each[0] for each in posteriors], 0))
            self.arcs = log_softmax(np.log(np.concatenate(pairs).sum(0)))
        self._maximise(np.einsum("scf,scfij->scij", shares, products))
        return sum(totals) + self.log_jacobian

    def _maximise(self, moments):
        outputs, (dim, inputs) = self.outputs, self.outputs.regression.shape[-2:]
        outputs.weights[:, 0] = moments[..., 0, 0] / moments[..., 0, 0].sum(1, keepdims=True)
        used = np.r_[:inputs, -dim:0]
        for each in np.ndindex(moments.shape[:2]):
            fitted = weighted_fit(moments[each][np.ix_(used, used)], inputs, self.is_full)
            outputs.regression[each], outputs.covariances[each] = fitted
        if self.aux is not None:
            by_state = moments.sum(1)[:, :-dim, :-dim]
            pooled = by_state if len(self.aux.weights) > 1 else [by_state.sum(0)]
            for row, own in enumerate(pooled):
                fitted = weighted_fit(own, 1, self.is_full)
                self.aux.regression[row, 0], self.aux.covariances[row, 0] = fitted


def assert_same_gaussians(mixture, expected, atol=2e-3):
    for found, wanted in zip(Gaussians.of(mixture), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=atol, atol=atol)


def with_gaps(values, share, seed=0):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)
