"""Sweeps and gradient training on the families that ask the most of them."""

import jax
import pytest
from numpy.testing import assert_allclose

import mrhmm_jax as mr
from tests.contract import planted_data, quiet_fit
from tests.training.shared import KEY

DATA = planted_data()


def with_modes_in_turns(key, data):
    return mr.add_affine(mr.hidden_mode_hmm(key, data, 3, modes=2), data)


def partly_hidden(key, data, **weights):
    return mr.partly_hidden_hmm(key, data, 3, lag=2, **weights)


@pytest.mark.filterwarnings("ignore::mrhmm_jax.DataWarning")
@pytest.mark.parametrize(
    ("build", "grid"),
    [(with_modes_in_turns, {}), (partly_hidden, {"output_weight": [0.2, 1.0]})],
    ids=["modes in turns", "smoothing weights"],
)
def test_members_equal_their_own_fits(build, grid):
    result = mr.sweep(KEY, build, DATA, grid, folds=2, iterations=3, tolerance=None)
    assert result.ranked_by == (None if grid else "held_out")
    for row, fit in zip(result.rows, result.fits, strict=True):
        part, settings = DATA[result.folds != row["fold"]], {name: row[name] for name in grid}
        alone = quiet_fit(build(jax.random.fold_in(KEY, 0), part, **settings), part, 3)
        assert_allclose(fit.objectives, alone.objectives, 1e-5)
        assert (row["bic"] is None) == bool(grid)


def test_gradient_training_of_a_score_that_is_no_density_warns():
    with pytest.warns(mr.DataWarning, match="not a density"):
        mr.fit_gradient(partly_hidden(KEY, DATA), DATA, epochs=1)
