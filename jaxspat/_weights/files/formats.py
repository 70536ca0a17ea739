"""Choose a format by a file's name, and read or replace the file as a whole."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pandas as pd
import scipy.sparse

from jaxspat._atomic import replacing
from jaxspat._messages import check_option, listing
from jaxspat._weights.files import delimited, excel, geoda, market, matlab, stata
from jaxspat._weights.files.reading import LAYOUTS, Contents, Options
from jaxspat._weights.files.writing import Export


class _Format(NamedTuple):
    read: Callable[[bytes, Options], Contents]
    write: Callable[[Export, BinaryIO], None]
    options: tuple[str, ...]
    """Those of `_SPECIFIC_OPTIONS` that mean something for this format."""


_TEXT = ("encoding", "decimal")
_TABLE = ("layout", "header", "symmetric")
_SPECIFIC_OPTIONS = (*_TEXT, *_TABLE, "name")
_FORMATS = {
    "gal": _Format(geoda.read_gal, geoda.write_gal, ("encoding", "symmetric")),
    "gwt": _Format(geoda.read_gwt, geoda.write_gwt, (*_TEXT, "symmetric")),
    "csv": _Format(delimited.read, delimited.write_csv, _TEXT + _TABLE),
    "tsv": _Format(delimited.read, delimited.write_tsv, _TEXT + _TABLE),
    "txt": _Format(delimited.read, delimited.write_text, _TEXT + _TABLE),
    "dat": _Format(delimited.read, delimited.write_text, _TEXT + _TABLE),
    "xlsx": _Format(excel.read, excel.write, (*_TABLE, "decimal", "name")),
    "dta": _Format(stata.read, stata.write, ("layout", "symmetric")),
    "mtx": _Format(market.read, market.write, _TEXT),
    "mat": _Format(matlab.read, matlab.write, ("name",)),
}


def read(path: Path, format: str | None, options: Options) -> Contents:
    """The matrix and ids in a file. Every complaint starts with the file's name."""
    with _naming(path):
        chosen = _choose(path, format, vars(options))
        data = path.read_bytes()
        if not data:
            raise ValueError("The file is empty.")
        return chosen.read(data, options)


def write(
    matrix: scipy.sparse.csr_array,
    index: pd.Index,
    path: Path,
    format: str | None,
    layout: str | None,
) -> None:
    """Write a file in full, or leave whatever is at `path` as it was."""
    check_option("layout", layout, LAYOUTS)
    with _naming(path):
        chosen = _choose(path, format, {"layout": layout})
        export = Export(matrix, index, layout or "labelled")
        with replacing(path) as file:
            chosen.write(export, file)


def _choose(path: Path, format: str | None, options: dict[str, Any]) -> _Format:
    name = (path.suffix if format is None else format).lstrip(".").lower()
    if name not in _FORMATS:
        raise ValueError(
            f"The format {name!r} is not known. Use one of "
            f"{listing(_FORMATS, len(_FORMATS))}, as the extension or as format=."
        )
    for option in _SPECIFIC_OPTIONS:
        unset = False if option == "symmetric" else None
        if options.get(option, unset) != unset and option not in _FORMATS[name].options:
            raise ValueError(f"{option}= does not apply to {name} files. Leave it out.")
    return _FORMATS[name]


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__
