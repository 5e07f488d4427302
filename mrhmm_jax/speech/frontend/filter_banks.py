"""Triangular filter banks on the mel, linear and bilinear scales, and the cosine transform."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.frontend.names import representation
from mrhmm_jax.speech.frontend.settings import FrontEnd

LIFTER = 22


def all_pass_warp(
    omega: Float[np.ndarray, "*shape"] | float, alpha: float
) -> Float[np.ndarray, "*shape"]:
    r"""The bilinear warp of frequency: Mokbel and others (1997), equation 5.

    It is the phase lag of $(z^{-1} - \alpha) / (1 - \alpha z^{-1})$. The paper misprints the
    denominator.

    Args:
        omega: Radians a sample, from 0 to pi, of any shape.
        alpha: From -1 to 1. Above 0 it spreads the low frequencies, as the mel scale does.

    Returns:
        The warped frequencies, of the same shape.
    """
    return np.arctan2((1 - alpha**2) * np.sin(omega), (1 + alpha**2) * np.cos(omega) - 2 * alpha)


def bin_frequencies(front_end: FrontEnd) -> Float[np.ndarray, " bins"]:
    return np.linspace(0, front_end.sample_rate / 2, front_end.fft_size // 2 + 1)


def filter_bank(front_end: FrontEnd, alpha: float | None) -> Float[np.ndarray, "filters bins"]:
    """Triangles of height one, evenly spaced after warping. `alpha=None` is the mel scale."""

    def warped(hertz: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        if alpha is None:
            return np.log1p(hertz / 700)
        return all_pass_warp(np.pi * (2 * hertz / front_end.sample_rate), alpha)

    low, high = warped(np.array([front_end.low_hz, front_end.top_hz]))
    with np.errstate(divide="ignore", invalid="ignore"):
        position = (warped(bin_frequencies(front_end)) - low) / (high - low)
    centres = np.arange(1, front_end.filters + 1)[:, None]
    bank = np.maximum(0, 1 - np.abs(position * (front_end.filters + 1) - centres))
    if not (bank.max(axis=1) > 1e-6).all():
        scale = "the mel scale" if alpha is None else f"the scale with alpha {alpha:g}"
        raise InputError(
            f"front end: on {scale}, some of the {front_end.filters} filters fall between the "
            "spectrum's bins; use fewer filters, a longer window, a wider band or a milder warp"
        )
    return bank


@lru_cache(maxsize=16)
def cosine_transform(cepstra: int, filters: int) -> Float[np.ndarray, "cepstra filters"]:
    """The first rows of the orthonormal DCT-II, with the usual sinusoidal lifter."""
    order = np.arange(cepstra)[:, None]
    cosines = np.cos(np.pi * order * (np.arange(filters) + 0.5) / filters)
    # Beyond its first arch the lifter would pass through zero and erase a coefficient.
    lifter = 1 + LIFTER / 2 * np.sin(np.pi * np.minimum(order, LIFTER) / LIFTER)
    return lifter * np.sqrt(np.where(order == 0, 1, 2) / filters) * cosines


def cepstral_matrix(front_end: FrontEnd, name: str) -> Float[np.ndarray, "cepstra bins"]:
    """Mokbel's A (equation 6): static cepstra = A @ log power spectrum, before normalisation."""
    kind = representation(name)
    if kind is None or not kind.log_first:
        raise InputError(
            f"{name!r} is not a linear map of the log spectrum; only log-cepstra@SCALE tracks are"
        )
    bank = filter_bank(front_end, kind.alpha)
    # Each filter averages, so that a change of gain moves c0 alone.
    averages = bank / bank.sum(axis=1, keepdims=True)
    return cosine_transform(front_end.cepstra, front_end.filters) @ averages
