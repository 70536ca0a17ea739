import geopandas
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from jaxspat import Weights

POINTS = np.random.default_rng(0).uniform(size=(30, 2))
CITIES = pd.DataFrame(
    {"lon": [-0.1278, 2.3522, 179.9, -179.9], "lat": [51.5074, 48.8566, 0.0, 0.0]},
    index=["London", "Paris", "east", "west"],
)


def distances(points):
    return np.linalg.norm(points[:, None] - points, axis=-1)


@pytest.mark.parametrize(("rows", "cols"), [(1, 1), (1, 4), (4, 1), (2, 2), (3, 5)])
def test_lattices_link_the_right_cells(rows, cols):
    down, across = (abs(x[:, None] - x) for x in np.divmod(range(rows * cols), cols))
    expected = {
        "rook": down + across == 1,
        "queen": np.maximum(down, across) == 1,
        "left_right": (down == 0) & (across == 1),
    }
    for kind, links in expected.items():
        weights = Weights.lattice(rows, cols, kind)
        assert_array_equal(weights.to_dense(), links)
        assert weights.ids == tuple(range(rows * cols))


@pytest.mark.parametrize("seed", range(20))
def test_knn_gives_ties_and_shared_places_to_the_earlier_row(seed):
    rng = np.random.default_rng(seed)
    grid = rng.integers(0, 1 + seed % 6, size=(25, 2))
    k = rng.integers(1, 25)
    exact = distances(grid) + np.diag(np.full(25, np.inf))
    expected = np.zeros((25, 25))
    np.put_along_axis(expected, exact.argsort(kind="stable")[:, :k], 1, axis=1)
    # In tenths, and far from the origin, equal distances differ by rounding.
    assert_array_equal(Weights.knn(0.1 * grid + 500, k).to_dense(), expected)


def test_knn_and_threshold_agree_with_libpysal():
    nearest = libpysal.weights.KNN.from_array(POINTS, k=4, silence_warnings=True)
    assert_array_equal(Weights.knn(POINTS, 4).to_dense(), nearest.full()[0])
    band = libpysal.weights.DistanceBand(POINTS, 0.3, silence_warnings=True)
    assert_array_equal(Weights.distance(POINTS, 0.3).to_dense(), band.full()[0])


@pytest.mark.parametrize(
    ("options", "decay"),
    [
        ({"decay": "inverse", "rate": 2}, lambda d: d**-2),
        ({"decay": "exponential", "rate": 3}, lambda d: np.exp(-3 * d)),
        ({"decay": lambda d: 2 - d}, lambda d: 2 - d),
    ],
)
def test_decays(options, decay):
    d = distances(POINTS)
    full = decay(d + np.eye(30)) * (d > 0)
    assert_allclose(Weights.distance(POINTS, **options).to_dense(), full)
    assert_allclose(
        Weights.distance(POINTS, 0.4, **options).to_dense(), full * (d < 0.4)
    )
    links = Weights.knn(POINTS, 3).to_dense()
    assert_allclose(Weights.knn(POINTS, 3, **options).to_dense(), full * links)


def test_threshold_is_inclusive_and_links_shared_places():
    line = Weights.distance(0.1 * np.arange(20), 0.1)
    assert_array_equal(line.to_dense(), Weights.lattice(1, 20).to_dense())
    assert Weights.distance([[0, 0], [0, 0], [5, 5]], 1).islands == (2,)


def test_great_circle_distances_are_haversine_kilometres():
    lon, lat = np.radians(CITIES.to_numpy()).T
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2
    haversine += (
        np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    expected = 2 * 6371.0088 * np.arcsin(np.sqrt(haversine))
    shapes = geopandas.GeoSeries.from_xy(CITIES.lon, CITIES.lat, crs=4326)
    for coords in (CITIES, CITIES[["lat", "lon"]], shapes):
        weights = Weights.distance(coords, decay=lambda d: d, metric="great_circle")
        assert_allclose(weights.to_dense(), expected, rtol=1e-10)
        assert weights.ids == tuple(CITIES.index)
    assert Weights.distance(CITIES, 343, metric="great_circle").islands == (
        "London",
        "Paris",
    )
    assert Weights.distance(CITIES, 344, metric="great_circle").islands == ()
    with pytest.raises(ValueError, match='needs metric="great_circle"'):
        Weights.knn(shapes, 1)


def test_large_maps_stay_sparse_even_when_all_units_share_a_place():
    assert Weights.knn(np.zeros((20_000, 2)), 2).to_sparse().nnz == 40_000


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Weights.lattice(0, 3), "rows must be a whole number"),
        (lambda: Weights.lattice(3, 2.5), "cols must be a whole number"),
        (lambda: Weights.lattice(3, 3, "bishop"), "kind must be one of"),
        (lambda: Weights.knn(POINTS, 30), "Lower k"),
        (lambda: Weights.knn(POINTS, 2, ids="name"), "ids must be a sequence"),
        (
            lambda: Weights.knn(CITIES.replace(0, np.nan), 1),
            "'east', 'west' are missing",
        ),
        (
            lambda: Weights.knn(CITIES[["lon"]].reset_index(), 1),
            "column 'index' holds 'London'",
        ),
        (lambda: Weights.knn(CITIES.assign(id=1), 1), "'id' .* not an axis"),
        (
            lambda: Weights.knn([[40, -100], [41, 0]], 1, metric="great_circle"),
            "longitude",
        ),
        (lambda: Weights.distance(POINTS), "a threshold, a decay or both"),
        (lambda: Weights.distance(POINTS, -1), "threshold must be a positive"),
        (lambda: Weights.distance(POINTS, 1, rate=2), "rate needs decay"),
        (lambda: Weights.distance([0, 1, 1], decay="inverse"), "between 1, 2"),
        (
            lambda: Weights.distance([0, 1e6], decay="exponential"),
            "zero for every link",
        ),
        (lambda: Weights.distance(POINTS, decay=np.sum), "same shape"),
        (lambda: Weights.distance(np.arange(5001), decay="inverse"), "stops at 5,000"),
        (lambda: Weights.distance(np.arange(20_000), 1e9), "Lower the threshold"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


EDGES = {"a": ["x", "y", "y"], "b": ["y", "x", "z"], "w": [2.0, 2.0, 3.0]}


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(EDGES),
        pl.DataFrame(EDGES),
        pd.DataFrame(EDGES).astype({"a": "category", "b": "string", "w": "Float64"}),
        pd.DataFrame(EDGES).set_index(["a", "b"])["w"],
        pd.DataFrame({"weight": EDGES["w"], "To": EDGES["b"], "From": EDGES["a"]}),
        list(zip(*EDGES.values(), strict=True)),
    ],
)
def test_edges_are_directed_unless_asked(frame):
    weights = Weights.from_edges(frame)
    assert weights.ids == ("x", "y", "z")
    assert_array_equal(weights.to_dense(), [[0, 2, 0], [2, 0, 3], [0, 0, 0]])
    both = Weights.from_edges(frame, symmetric=True, ids=["z", "y", "x", "island"])
    assert_array_equal(both.to_dense()[:3, :3], [[0, 3, 0], [3, 0, 2], [0, 2, 0]])
    assert both.islands == ("island",)


def test_edges_match_ids_of_another_type():
    assert Weights.from_edges([(6, 7)], ids=["07", "06"]).islands == ("07",)


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([(1, 2), (1, 2)], {}, r"from 1 to 2 \(row 1\) is a duplicate"),
        ([(1, 2), (2, 2)], {}, "links a unit to itself"),
        ([(1, 2, np.nan)], {}, "no finite weight"),
        ([(1, 2, "3")], {}, "holds '3'"),
        ([(1, 2), (3, None)], {}, "missing in row 1"),
        ([(1, 2, 1), (2, 1, 5)], {"symmetric": True}, "differ in weight"),
        ([(1, 2), (1, 3)], {"ids": [1, 2]}, "3 in row 1 is not among the units"),
        ([("01", 2), ("02", 1)], {}, "'02', 2 look like one unit"),
        ([(1, 2, 3, 4)], {}, "Select those columns"),
        (pd.DataFrame({"a": [], "b": []}), {}, "no edges"),
    ],
)
def test_bad_edges(edges, options, message):
    with pytest.raises(ValueError, match=message):
        Weights.from_edges(edges, **options)


def test_pysal_objects_keep_their_ids_order_and_scaling():
    neighbours = {"c": ["a", "b"], "z": [], "a": ["c"], "b": ["a"]}
    values = {"c": [1.0, 3.0], "z": [], "a": [2.0], "b": [4.0]}
    w = libpysal.weights.W(neighbours, values, list(neighbours), silence_warnings=True)
    graph = libpysal.graph.Graph.from_dicts(neighbours, values)
    for source in (w, graph):
        weights = Weights.from_pysal(source)
        assert weights.ids == ("c", "z", "a", "b")
        assert_array_equal(weights.lag([1, 10, 100, 1000]), [3100, 0, 2, 400])
        weights.row_standardize()
        assert source.sparse.sum() == 10
    w.transform = "r"
    assert_array_equal(Weights.from_pysal(w).to_dense()[0], [0, 0, 0.25, 0.75])
    with pytest.raises(ValueError, match="Graph or W, not a dict"):
        Weights.from_pysal(neighbours)


@pytest.mark.parametrize("kind", ["rook", "queen"])
def test_polygons(kind):
    boxes = [shapely.box(x, y, x + 1, y + 1) for y in range(2) for x in range(3)]
    frame = geopandas.GeoDataFrame(
        {"name": list("gfedcba")}, geometry=[*boxes, shapely.box(8, 8, 9, 9)]
    )
    weights = Weights.from_polygons(frame, kind, ids="name")
    assert (weights.ids, weights.islands) == (tuple("gfedcba"), ("a",))
    assert_array_equal(
        weights.to_dense()[:6, :6], Weights.lattice(2, 3, kind).to_dense()
    )
    with pytest.raises(ValueError, match="not polygons"):
        Weights.from_polygons(frame.centroid, kind)
