import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.projection import Projection, lda, mllt


def test_a_splice_stays_inside_its_utterance():
    frames = np.arange(10.0).reshape(5, 2)
    spliced = Projection(np.eye(3)[:, None])(frames, np.array([3, 2]))
    assert spliced.tolist() == [[0, 0, 2], [0, 2, 4], [2, 4, 4], [6, 6, 8], [6, 8, 8]]


def test_two_classes_give_fishers_direction_and_unlabelled_frames_have_no_say():
    random = np.random.default_rng(0)
    labels = random.integers(-1, 2, 600)
    frames = random.normal(size=(600, 2)) @ [[1, 0.8], [0, 1]]
    frames[:, 0] += 2 * np.roll(labels, -1)
    padded = np.pad(frames, ((1, 1), (0, 0)), "edge")
    classes = [np.hstack([padded[:-2], frames, padded[2:]])[labels == n] for n in (0, 1)]
    within = sum(len(each) * np.cov(each.T, bias=True) for each in classes) / sum(map(len, classes))
    fisher = np.linalg.solve(within, classes[1].mean(0) - classes[0].mean(0))
    found = lda(frames, np.array([600]), labels, 1).matrix.reshape(6, 6)
    np.testing.assert_allclose(found[:, 0] / found[0, 0], fisher / fisher[0], atol=1e-3)
    np.testing.assert_allclose(found.T @ within @ found, np.eye(6), atol=1e-3)


def test_too_few_frames_are_refused():
    with pytest.raises(InputError, match="splice needs more than 6 frames"):
        lda(np.eye(4, 2), np.array([4]), np.arange(4), 1)


def test_a_mixing_of_independent_sources_is_undone():
    random = np.random.default_rng(0)
    labels, mixing = random.integers(6, size=30_000), np.eye(3) + 0.4 * random.normal(size=(3, 3))
    sources = random.normal(size=(30_000, 3)) * np.exp(random.normal(0, 0.7, (6, 3)))[labels]
    found = mllt(Projection(np.eye(3)[None]), sources @ mixing + labels[:, None], labels)
    through = np.sort(np.abs(mixing @ found.matrix[0]), axis=0)
    assert (through[1] < 0.05 * through[2]).all()
