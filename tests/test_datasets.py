import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspat as jsp


def neighbours(weights, unit):
    row = weights.to_dense()[weights.ids.index(unit)]
    return {weights.ids[j] for j in np.flatnonzero(row)}


@pytest.mark.parametrize(
    ("name", "response", "years", "units", "links", "first"),
    [
        ("cigar", "sales", range(63, 93), 46, 188, 93.9),
        ("produc", "gsp", range(1970, 1987), 48, 214, 28418),
    ],
)
def test_each_data_set_makes_a_panel(name, response, years, units, links, first):
    dataset = getattr(jsp.datasets, name)()
    panel = jsp.Panel.from_frame(
        f"{response} ~ 1", dataset.data, dataset.weights, unit="state", time="year"
    )
    assert panel.periods == tuple(years)
    assert panel.y.shape == (len(years), units)
    assert panel.y[0, 0] == first
    assert dataset.data.notna().all(axis=None)
    matrix = dataset.weights.to_dense()
    assert_allclose(matrix.sum(axis=1), 1)
    assert np.count_nonzero(matrix) == np.count_nonzero(matrix * matrix.T) == links


def test_neighbours_follow_the_map():
    states = jsp.datasets.produc().weights
    assert neighbours(states, "MAINE") == {"NEW_HAMPSHIRE"}
    assert "COLORADO" in neighbours(states, "ARIZONA")
    capital, maryland, virginia = 9, 21, 47
    assert neighbours(jsp.datasets.cigar().weights, capital) == {maryland, virginia}


def test_every_call_gives_fresh_data():
    first = jsp.datasets.cigar()
    first.data.loc[0, "sales"] = 0.0
    assert jsp.datasets.cigar().data.loc[0, "sales"] == 93.9
