import numpy as np
import pandas as pd
import pytest

from jaxspat._weights.matching import locate

SPELLINGS = {
    "integers": [6, 10, 0, -3],
    "floats": [6.0, 10.0, 0.0, -3.0],
    "single precision": np.array([6, 10, 0, -3], dtype=np.float32),
    "text": ["6", "10", "0", "-3"],
    "padded": [" 06 ", "010", "000", "-03\xa0"],
    "decimal text": ["6.0", "10.00", "0.0", "-3.0"],
    "mixed": [6, "10", 0.0, " -3"],
    "nullable": pd.array([6, 10, 0, -3], dtype="Int64"),
    "categorical": pd.Categorical(["6", "10", "0", "-3"]),
}


@pytest.mark.parametrize("known", SPELLINGS)
def test_ids_match_across_types_and_padding(known):
    index = pd.Index(SPELLINGS[known])
    for ids in SPELLINGS.values():
        assert locate(ids[::-1], index).tolist() == [3, 2, 1, 0]


def test_an_exact_id_is_never_ambiguous():
    assert locate(["06", "6"], pd.Index(["6", "06"])).tolist() == [1, 0]


def test_long_codes_are_not_rounded():
    index = pd.Index(["9007199254740992", "9007199254740993"])
    assert locate([9007199254740993], index).tolist() == [1]


def test_tuples_accents_and_generators():
    assert locate([(1, "b")], pd.MultiIndex.from_product([[1], ["a", "b"]])) == [1]
    assert locate(["Co\u0301rdoba"], pd.Index(["Jaén", "C\xf3rdoba"])) == [1]
    assert locate((i for i in (2, 0)), pd.RangeIndex(3)).tolist() == [2, 0]
    assert locate([], pd.RangeIndex(3)).tolist() == []


@pytest.mark.parametrize(
    ("ids", "index", "message"),
    [
        ([1, 7], [1, 2], "Unknown ids: 7"),
        (["1.10"], ["1.1"], "Unknown ids: '1.10'"),
        (["al"], ["AL"], "Unknown ids: 'al'"),
        ([None], ["None"], "Unknown ids: None"),
        ([1, "01"], [1, 2], "Duplicate ids: 1, '01'"),
        ([1], [1, 1], "Duplicate ids: 1"),
        ([6], ["6", "06"], "Ambiguous ids: 6.*'6', '06'"),
        ("ab", ["a", "b"], r"write \['ab'\]"),
    ],
)
def test_bad_ids_are_named(ids, index, message):
    with pytest.raises(ValueError, match=message):
        locate(ids, pd.Index(index))
