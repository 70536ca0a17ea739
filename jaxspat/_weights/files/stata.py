"""Tables in Stata data sets, through pandas."""

import dataclasses
import io
import itertools
import re
from typing import BinaryIO, Literal

import numpy as np
import pandas as pd

from jaxspat._weights.files.headings import POSITION_PREFIX
from jaxspat._weights.files.reading import (
    Contents,
    Options,
    check_claim,
    foreign_parser,
)
from jaxspat._weights.files.tables import read_table
from jaxspat._weights.files.text import Rows, cell_text
from jaxspat._weights.files.writing import EDGE_HEADER, Export

_HEADER = re.compile(
    rb"<byteorder>(.)SF</byteorder><K>(.{2,4})</K><N>(.{4,8})</N>", re.S
)
_LARGEST = 2.0**1023


def read(data: bytes, options: Options) -> Contents:
    check_claim(_claimed_cells(data), len(data), "values", "The header")
    with foreign_parser("Stata"):
        frame = pd.read_stata(
            io.BytesIO(data), convert_dates=False, convert_categoricals=False
        )
    if frame.empty:
        raise ValueError("The data set holds no values.")
    columns = (map(cell_text, column.tolist()) for _, column in frame.items())
    table = itertools.chain([frame.columns], zip(*columns, strict=True))
    # The variables' names are a heading, also above a matrix without ids.
    layout = "labelled" if options.layout == "bare" else options.layout
    options = dataclasses.replace(options, header=True, layout=layout)
    return read_table(Rows.of(table, "observation", first=0), options)


def _claimed_cells(data: bytes) -> int:
    order: Literal["big", "little"]
    if found := _HEADER.search(data[:200]):
        order = "big" if found[1] == b"M" else "little"
        variables, observations = found[2], found[3]
    elif 102 < data[0] < 117 and data[1:3] in (b"\x01\x01", b"\x02\x01"):
        order = "big" if data[1] == 1 else "little"
        variables, observations = data[4:6], data[6:10]
    else:
        return 0
    sizes = [max(int.from_bytes(size, order), 1) for size in (variables, observations)]
    return sizes[0] * sizes[1]


def write(export: Export, file: BinaryIO) -> None:
    if (np.abs(export.matrix.data) >= _LARGEST).any():
        raise ValueError("Stata takes numbers this large for missing. Rescale them.")
    if export.layout == "edges":
        frame = pd.DataFrame(dict(zip(EDGE_HEADER, export.edges(), strict=True)))
    else:
        # Few ids are valid names of variables.
        names = [f"{POSITION_PREFIX}{i + 1}" for i in range(export.n)]
        frame = pd.DataFrame(export.dense(), columns=names)
        if export.layout == "labelled":
            frame.insert(0, EDGE_HEADER[0], export.ids)
    frame.to_stata(file, write_index=False, version=118)
