"""Changing the sample rate a block at a time, so that only the result is ever held whole."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import soxr
from jaxtyping import Float

BLOCK_VALUES = 1 << 19


def in_blocks(samples: Float[np.ndarray, " samples"]) -> Iterator[Float[np.ndarray, " block"]]:
    return (samples[at : at + BLOCK_VALUES] for at in range(0, len(samples), BLOCK_VALUES))


def resampled(
    blocks: Iterable[Float[np.ndarray, " block"]], count: int, rate: int, sample_rate: int
) -> Float[np.ndarray, " samples"]:
    samples = np.empty(math.ceil(count * sample_rate / rate) + 1, np.float32)
    done = 0
    for block in blocks if rate == sample_rate else _stream(blocks, rate, sample_rate):
        samples[done : done + len(block)] = block
        done += len(block)
    return samples[:done]


def _stream(
    blocks: Iterable[Float[np.ndarray, " block"]], rate: int, sample_rate: int
) -> Iterator[Float[np.ndarray, " resampled"]]:
    stream = soxr.ResampleStream(rate, sample_rate, 1, dtype="float32")
    offset = None
    for block in blocks:
        # The resampler takes the signal to be zero outside, so a DC offset would become a click.
        if offset is None:
            offset = np.median(block[: rate // 20])
        yield stream.resample_chunk(block - offset) + offset
    if offset is not None:
        yield stream.resample_chunk(np.zeros(0, np.float32), last=True) + offset
