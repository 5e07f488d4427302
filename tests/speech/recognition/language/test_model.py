import contextlib
import math

import numpy as np
import pytest
from safetensors.numpy import load, save

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.language.estimation import estimate
from mrhmm_jax.speech.recognition.language.model import NGramModel

MODEL = estimate(["a b да", "b a", "a a b"], 3)


def test_a_model_survives_safetensors():
    again = NGramModel.from_arrays(load(save(MODEL.to_arrays())))
    assert (again.words, again.order) == (("a", "b", "да"), 3)
    assert again.log_probability("b да a") == MODEL.log_probability("b да a")


@pytest.mark.parametrize("name", list(MODEL.to_arrays()))
def test_missing_cut_or_retyped_arrays_are_refused(name):
    arrays = MODEL.to_arrays()
    array = arrays.pop(name)
    for wrong in (None, array[:-1], array[:0], array[None], array.astype(np.int16)):
        with pytest.raises(InputError, match="language model"):
            NGramModel.from_arrays(arrays if wrong is None else arrays | {name: wrong})


def test_any_altered_byte_is_refused_or_gives_a_sound_model():
    random = np.random.default_rng(0)
    for _ in range(1000):
        arrays = MODEL.to_arrays()
        data = arrays[random.choice(list(arrays))].view(np.uint8)
        data[random.integers(len(data))] = random.choice([0, 10, 127, 255, random.integers(256)])
        with contextlib.suppress(InputError):
            model = NGramModel.from_arrays(arrays)
            assert model.log_probability(model.words * 2) < math.inf


def test_spellings_that_differ_in_case_keep_their_own_scores():
    weights = np.array([0.0, -1.0, -5.0, -2.0])
    model = NGramModel(["</s>", "US", "us"], np.arange(-1, 3), weights, np.zeros(4))
    assert [model.log_probability([word]) for word in ("US", "us", "Us")] == [-6.0, -3.0, -3.0]
