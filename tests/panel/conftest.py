"""A small panel on asymmetric weights, with rows sorted by period and then unit."""

import numpy as np
import pandas as pd
import pytest

import jaxspat as jsp


@pytest.fixture
def weights():
    links = [
        [0, 1, 0, 0, 0],
        [1, 0, 2, 0, 0],
        [0, 1, 0, 3, 1],
        [2, 0, 1, 0, 0],
        [0, 0, 1, 4, 0],
    ]
    return jsp.Weights(np.array(links), list("abcde")).row_standardize()


@pytest.fixture
def data():
    values = np.random.default_rng(0).uniform(1, 2, (20, 3))
    return pd.DataFrame(values, columns=["y", "x", "z"]).assign(
        id=list("abcde") * 4,
        year=np.repeat([2001, 2002, 2003, 2004], 5),
        g=(["low", "mid", "top"] * 7)[:20],
    )


@pytest.fixture
def build(data, weights):
    def build(formula="y ~ x + W(x)", data=data, weights=weights, **options):
        options = {"unit": "id", "time": "year"} | options
        return jsp.Panel.from_frame(formula, data, weights, **options)

    return build


@pytest.fixture
def cells(data):
    """A column of the data as `(T, n)`."""
    return lambda name: data[name].to_numpy().reshape(4, 5)
