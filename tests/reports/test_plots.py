import types
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrhmm_jax as mr

AWKWARD = ["$x^$", "_hidden", "<b>a_b&c"]


def texts(path):
    """What an SVG shows. Text drawn as mathematics would be split up, or fail to parse."""
    return {node.text for node in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")}


@pytest.fixture(autouse=True)
def _text_as_text(monkeypatch):
    import matplotlib

    monkeypatch.setitem(matplotlib.rcParams, "svg.fonttype", "none")


@pytest.fixture(scope="module")
def model():
    return mr.from_parameters(
        initial=[1, 0],
        transitions=[[0.5, 0.5], [0, 1]],
        final=[0, 1],
        means=[0, 50],
        coefficients=[1, -2],
        variances=[1, 1],
    )


def test_learning_curves_keep_their_names(tmp_path):
    result = mr.Fit(None, np.array([-9.0, -5, -4]), np.zeros(3), True)
    figure = mr.plot_learning(dict.fromkeys(AWKWARD, result), tmp_path / "curves.svg")
    assert set(AWKWARD) <= texts(tmp_path / "curves.svg")
    assert figure.axes[0].lines[0].get_ydata().tolist() == [-9, -5, -4]


def test_states_are_drawn_with_their_regressed_means(model, tmp_path):
    data = mr.sequences([[1, 2, 44, 42], [0]], [[1, 2, 3, 4], [0]], names=["$x^$", "short"])
    figure = mr.plot_states(model, data, tmp_path / "states.svg")
    _, first, second = (line.get_ydata() for line in figure.axes[0].lines)
    assert_allclose(first[::2], [1, 2, np.nan, np.nan], atol=1e-4)
    assert_allclose(second[::2], [np.nan, np.nan, 44, 42], atol=1e-4)
    assert any(text.startswith("sequence $x^$,") for text in texts(tmp_path / "states.svg"))
    for options, message in [
        ({"sequence": 1}, "sequence short is impossible"),
        ({"sequence": 2}, "no sequence 2"),
        ({"aux": [1]}, "no aux column 1"),
        ({"path": tmp_path / "states.doc"}, "the suffix must be one of"),
    ]:
        with pytest.raises(mr.InputError, match=message):
            mr.plot_states(model, data, **options)


def test_a_sweep_is_drawn_in_the_order_of_its_grid(tmp_path):
    rows = [
        {"floor": 1, "states": states, "kind": kind, "bic": 10.0 * states + number}
        for states in (2, 8, 16)
        for number, kind in enumerate(AWKWARD)
    ]
    rows[3]["bic"], rows[4]["bic"] = None, np.inf
    result = types.SimpleNamespace(
        settings=("floor", "states", "kind"), rows=rows, summary=rows[::-1], ranked_by="bic"
    )
    figure = mr.plot_sweep(result, tmp_path / "sweep.svg")
    drawn = [line.get_ydata() for line in figure.axes[0].lines]
    assert_allclose(drawn, [[20, np.nan, 160], [21, np.nan, 161], [22, 82, 162]])
    assert {f"kind = {kind}" for kind in AWKWARD} <= texts(tmp_path / "sweep.svg")


def test_without_a_path_the_figure_is_left_to_pyplot():
    from matplotlib import pyplot

    figure = mr.plot_learning(mr.Fit(None, np.zeros(2), np.zeros(2), True))
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)
    with pytest.raises(mr.InputError, match="result of `fit`"):
        mr.plot_learning(jax.random.key(0))
