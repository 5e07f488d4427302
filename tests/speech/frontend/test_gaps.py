import numpy as np
import pytest

from mrhmm_jax.speech.frontend.extract import extract
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.frontend.sources import Audio


def bridged(samples):
    (found,) = extract(
        [Audio(samples, 16000)], FrontEnd(), ["cepstra"], cache=False, bridge_gaps=True
    )
    return found


@pytest.mark.parametrize("kind", ["zeros", "offset", "dither"])
def test_a_gap_leaves_the_features_as_they_are_without_it(word, features, kind):
    dither = np.random.default_rng(0).integers(-1, 2, 32000) / 32768
    gap = {"zeros": 0 * dither, "offset": 0 * dither + 0.01, "dither": dither}[kind]
    found, plain = bridged(np.concatenate([word, gap, word])), features(np.tile(word, 2))
    pauses, edges = found.bridged.pauses, found.bridged.edges
    np.testing.assert_allclose(found.tracks["cepstra"][~pauses], plain.tracks["cepstra"], atol=1e-3)
    np.testing.assert_allclose(found.times[~pauses], plain.times + 2 * (plain.times > 0.64))
    np.testing.assert_allclose(
        [edges[:-1][pauses][0], edges[1:][pauses][-1]], [0.64, 2.64], atol=0.005
    )


def test_a_brief_gap_may_lie_inside_a_word(word):
    assert bridged(np.concatenate([word, np.zeros(1000), word])).bridged is None
    assert not bridged(np.concatenate([word, np.zeros(2400), word])).bridged.pauses.any()
