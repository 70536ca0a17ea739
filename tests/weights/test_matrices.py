import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from jaxspat import Weights

MATRIX = np.array([[0, 1, 2], [3, 0, 0], [0, 0.5, 0]])
IDS = ("b", "c", "a")
FRAME = pd.DataFrame(MATRIX, IDS, IDS)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.ma.array,
        lambda m: m.view(np.matrix),
        lambda m: m.astype(object),
        lambda m: jnp.asarray(m, dtype=jnp.float32),
        scipy.sparse.coo_matrix,
        scipy.sparse.lil_array,
        pd.DataFrame,
        Weights,
    ],
)
def test_every_kind_of_matrix_becomes_float64(convert):
    weights = Weights(convert(MATRIX))
    assert weights.ids == (0, 1, 2)
    assert type(weights.to_dense()) is np.ndarray
    assert_array_equal(weights.to_dense(), MATRIX, strict=True)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME[["a", "b", "c"]],
        FRAME.astype("Float64"),
        FRAME.reset_index(drop=True),
        FRAME.set_axis(range(3), axis=1),
        FRAME[["a", "b", "c"]].reset_index(),
        pl.DataFrame(FRAME.to_dict("list")),
        pl.DataFrame(FRAME.reset_index().to_dict("list")),
    ],
)
def test_frames_are_read_by_label(frame):
    weights = Weights(frame)
    assert weights.ids == IDS
    assert_array_equal(weights.to_dense(), MATRIX)


def test_numeric_rows_match_the_text_headings_of_a_csv_file():
    frame = pd.DataFrame(MATRIX, [6, 1, 4], ["06", "01", "04"]).sort_index(axis=1)
    assert_array_equal(Weights(frame).to_dense(), MATRIX)


def test_ids_reorder_a_frame_that_has_them_and_rename_one_that_does_not():
    ordered = Weights(FRAME, ids=sorted(IDS))
    assert_array_equal(ordered.to_dense(), FRAME.sort_index().sort_index(axis=1))
    assert_array_equal(Weights(FRAME, ids=[7, 8, 9]).to_dense(), MATRIX)


@pytest.mark.parametrize(
    ("matrix", "ids", "message"),
    [
        (np.zeros((2, 3)), None, r"square .* \(2, 3\)"),
        (np.zeros((0, 0)), None, "square"),
        (scipy.sparse.coo_array(np.ones(3)), None, "square"),
        ([[0, 1], [1]], None, "different lengths"),
        ([[0, "1"], [1, 0]], None, "row 0, column 1 holds '1'"),
        (FRAME.astype(object).replace(3, "x"), None, "row 'c', column 'b' holds 'x'"),
        (MATRIX * 1j, None, "real numbers, not complex"),
        (scipy.sparse.csr_array(MATRIX * 1j), None, "real numbers, not complex"),
        (np.ma.masked_equal(MATRIX, 3), IDS, "not finite in the rows of 'c'"),
        (FRAME.astype("Float64").replace(3, pd.NA), None, "not finite .* 'c'"),
        (scipy.sparse.csr_array([[0, np.inf], [1, 0]]), None, "not finite .* 0"),
        (np.diag([0, 0, 1]), IDS, "nonzero diagonal at 'a'"),
        ("map.gal", None, r"Weights\.read"),
        (FRAME.assign(extra=1), None, "Drop the extra column"),
        (FRAME.rename(columns={"a": "A"}), None, "different labels"),
        (FRAME, ["a", "b", "x"], "but not 'x'"),
        (MATRIX, [1, 2], "2 ids for the 3 rows"),
        (MATRIX, [1, 2, 1], "duplicate ids: 1"),
        (MATRIX, ["a", None, "c"], "positions 1 are missing"),
        (MATRIX, {1, 2, 3}, "in order, not a set"),
        (MATRIX, np.zeros((3, 1)), "one dimension"),
    ],
)
def test_bad_matrices(matrix, ids, message):
    with pytest.raises(ValueError, match=message):
        Weights(matrix, ids)
