"""A small labelled panel of 14 units in 2001 to 2009, on asymmetric weights."""

import numpy as np
import pandas as pd

import jaxspat as jsp
from tests.support.designs import asymmetric_weights, spatial_panel

IDS = list("abcdefghijklmn")


def labelled_weights(seed=0):
    return jsp.Weights(asymmetric_weights(seed), IDS)


def long_frame():
    panel = spatial_panel(periods=9, time_lag=0.3)
    columns = {"y": panel.y, "x": panel.x[..., 0], "z": panel.x[..., 1]}
    return pd.DataFrame({name: v.ravel() for name, v in columns.items()}).assign(
        id=IDS * 9, year=np.repeat(range(2001, 2010), 14)
    )


def build(data, formula="y ~ x + W(x)", weights=None, **options):
    weights = labelled_weights() if weights is None else weights
    return jsp.Panel.from_frame(
        formula, data, weights, unit="id", time="year", **options
    )


def wide(series):
    """A Series by (unit, period) as `(T, n)`."""
    return series.to_numpy().reshape(series.index.levshape).T
