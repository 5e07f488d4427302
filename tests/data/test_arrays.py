import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mrhmm_jax as mr

TABLE = np.arange(10).reshape(5, 2)
PADDED = np.array([TABLE[:3], [*TABLE[3:], [np.inf, np.nan]]])


def held(data):
    return [each.tolist() for each in data.outputs]


@pytest.mark.parametrize(
    ("given", "lengths"),
    [
        ([TABLE[:3], TABLE[3:]], None),
        ((rows for rows in (TABLE[:3], TABLE[3:])), None),
        ([TABLE[:3].tolist(), TABLE[3:].tolist()], None),
        ([pd.DataFrame(TABLE[:3]), pd.DataFrame(TABLE[3:], index=[7, 8])], None),
        (np.array([TABLE[:3], TABLE[3:]], object), None),
        (pd.Series([TABLE[:3], TABLE[3:]], index=["a", "b"]), None),
        (TABLE, [3, 2]),
        (TABLE.tolist(), np.array([3.0, 2.0])),
        (list(TABLE), pd.Series([3, 2])),
        (pd.DataFrame(TABLE).astype("Int64"), (3, 2)),
        (jnp.asarray(TABLE), [3, 2]),
        (PADDED, [3, 2]),
        (list(PADDED), [3, 2]),
    ],
)
def test_every_form_of_two_sequences(given, lengths):
    data = mr.sequences(given, lengths=lengths)
    assert held(data) == [TABLE[:3].tolist(), TABLE[3:].tolist()]
    assert data.all_outputs.dtype.kind == "f"


@pytest.mark.parametrize(
    "given", [[1, 2, 3], range(1, 4), np.arange(1, 4), pd.Series([1, 2, 3], [5, 6, 7]), [[1, 2, 3]]]
)
def test_every_form_of_one_column(given):
    assert held(mr.sequences(given)) == [[[1], [2], [3]]]


def test_one_padded_sequence_is_cut_to_its_length():
    assert held(mr.sequences(TABLE[None], lengths=[2])) == [TABLE[:2].tolist()]


def test_tracks_and_states_follow_the_form_of_the_outputs():
    rows = np.array([[1, 0, -1], [2, 2, 9]])
    for data in (
        mr.sequences(PADDED, rows, lengths=[3, 2], states=rows),
        mr.sequences(TABLE, [1, 0, -1, 2, 2], lengths=[3, 2], states=[1, 0, None, 2, 2]),
        mr.sequences([TABLE[:3], TABLE[3:]], [[1, 0, -1], [2, 2]], states=[[1, 0, -1], [2, 2]]),
    ):
        assert data.all_aux.tolist() == [[1], [0], [-1], [2], [2]]
        assert data.known.tolist() == [1, 0, -1, 2, 2]
    assert mr.sequences([TABLE[:3]] * 2, rows).all_aux.shape == (6, 1)
    assert mr.sequences(TABLE[:2], TABLE[:2], lengths=[1, 1]).all_aux.shape == (2, 2)


@pytest.mark.parametrize(
    ("given", "lengths"),
    [
        (np.ma.masked_equal(TABLE, 3), None),
        (np.ma.masked_equal(TABLE, 3), [3, 2]),
        (np.ma.masked_equal(TABLE, 3)[None], None),
        (pd.DataFrame(TABLE).astype("Int64").replace(3, pd.NA), None),
    ],
)
def test_masked_and_absent_values_become_nan(given, lengths):
    found = mr.sequences(given, lengths=lengths).all_outputs
    assert_array_equal(found, np.where(TABLE == 3, np.nan, TABLE))


def test_the_data_do_not_change_with_the_callers_array():
    given = np.zeros((4, 1))
    data = mr.sequences(given, given)
    given += 1
    assert not data.all_outputs.any() and not data.all_aux.any()


FRAME = pd.DataFrame(TABLE, columns=["a", "b"])


@pytest.mark.parametrize(
    ("outputs", "options", "message"),
    [
        ([], {}, "no sequences"),
        (np.zeros((0, 4, 2)), {}, "no sequences"),
        ([TABLE, TABLE[:0]], {}, "sequence 1 has no frames"),
        (np.zeros((4, 0)), {}, "no columns"),
        ([TABLE, [[0, 1], [2, np.inf]]], {}, "sequence 1, frame 1: column 1 of the outputs is inf"),
        (TABLE, {"aux": [0, 0, -np.inf, 0, 0], "names": "take"}, "sequence take, frame 2.*aux"),
        ([TABLE, TABLE], {"aux": [TABLE, TABLE[:4]]}, "sequence 1 has 5 frames.*frame 4"),
        ([TABLE, TABLE], {"aux": [TABLE]}, "aux has 1 sequences"),
        ([TABLE, TABLE[:, :1]], {}, "sequence 1 has 1 columns"),
        ([FRAME, FRAME[["b", "a"]]], {}, "sequence 1 has its columns of outputs in the order"),
        (FRAME.assign(c="word"), {}, "not a table of numbers"),
        (FRAME.assign(c=pd.Timestamp(0)), {}, "not a table of numbers"),
        (TABLE * 1j, {}, "complex"),
        ([10**400], {}, "not a table of numbers"),
        ([[[1, 2], [3]]], {}, "not a table of numbers"),
        (np.zeros((2, 2, 2, 2)), {}, r"not \[time, dim\]"),
        (np.array(1.0), {}, r"not \[time, dim\]"),
        ("data.csv", {}, "must be arrays, not str"),
        ({1.0, 2.0}, {}, "must be arrays, not set"),
        (TABLE, {"lengths": [3, 3]}, "add up to 6, but the outputs have 5"),
        (TABLE, {"lengths": [2.5, 2.5]}, "whole numbers"),
        (TABLE, {"lengths": [6, -1]}, "whole numbers"),
        (TABLE, {"lengths": [np.nan]}, "whole numbers"),
        (PADDED, {"lengths": [4, 2]}, "sequence 0 has 3 frames of outputs, not 4"),
        (TABLE, {"names": ["a", "b"]}, "2 names for 1"),
        (TABLE, {"states": [0, 0.5, 0, 0, 0]}, "frame 1: a known state"),
        (TABLE, {"states": [0, 0, np.inf, 0, 0]}, "frame 2: a known state"),
        (TABLE, {"states": TABLE}, "frame 1: a mask"),
        (TABLE, {"states": TABLE < 6}, "frame 3: the mask allows no state"),
    ],
)
def test_a_mistake_is_named(outputs, options, message):
    with pytest.raises(mr.InputError, match=message):
        mr.sequences(outputs, **options)
