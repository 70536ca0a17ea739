"""Keep finished replications in a file, so that a killed study can go on.

Version 1 of the format is an uncompressed NumPy `.npz` archive without pickles:

- `header`: JSON text with `format`, `version`, `seed`, `columns` (how many), and the
  `software`, `program` and `data` that identify the study.
- `column_0`, `column_1`, ...: each output's values in replications 0, 1, 2, ...
"""

import functools
import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxspat._atomic import replacing
from jaxspat._simulation.fingerprint import plain_array
from jaxspat._simulation.program import Columns, Program

FORMAT, VERSION = "jaxspat checkpoint", 1
_SECONDS_BETWEEN_SAVES = 2.0
# Eigenvalues and the like differ in their last digits from one machine to the next.
_DATA_TOLERANCE = 1e-12
_RESULT_TOLERANCE = 1e-6
_REMEDY = "It has been left as it is: delete it, or pass another path as checkpoint."


class Identity(NamedTuple):
    """What tells one study from another."""

    seed: int
    software: str
    program: str
    data: list[list[float]]

    @classmethod
    def of(cls, program: Program, inputs: list[Any], seed: int) -> "Identity":
        data = [_sketch(plain_array(value)) for value in inputs]
        return cls(seed, _software(), program.fingerprint.digest, data)

    def has_data_of(self, other: "Identity") -> bool:
        return len(self.data) == len(other.data) and all(
            ours[2:] == theirs[2:]
            and abs(ours[0] - theirs[0]) <= _DATA_TOLERANCE * ours[1]
            for ours, theirs in zip(self.data, other.data, strict=True)
        )


class Checkpoint:
    """The file of one study."""

    def __init__(self, path: Any, identity: Identity) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path, self._identity = Path(path).expanduser().resolve(), identity
        if self._path.is_dir():
            raise ValueError(f"checkpoint must name a file, and {path} is a directory.")
        if not self._path.parent.is_dir():
            raise ValueError(
                f"The directory {self._path.parent} does not exist. Create it, or pass "
                "another path as checkpoint."
            )
        self._stamp, self._saved, self._due = self._stamp_on_disk(), 0, 0.0

    def load(self, like: Columns, recompute: Callable[[int], Columns]) -> Columns:
        """The stored replications, if any; `recompute(i)` gives a few from the ith."""
        if self._stamp is None:
            return [column[:0] for column in like]
        stored, columns = read(self._path)
        if difference := self._difference(stored, columns, like, recompute):
            raise ValueError(
                f"The checkpoint {self._path} belongs to another study: {difference}. "
                f"{_REMEDY}"
            )
        self._saved = len(columns[0])
        return columns

    def save_if_due(self, columns: Columns, count: int) -> None:
        """Save at intervals that keep writing to a twentieth of the time."""
        if (began := time.monotonic()) >= self._due:
            self.save(columns, count)
            now = time.monotonic()
            self._due = now + max(_SECONDS_BETWEEN_SAVES, 20 * (now - began))

    def save(self, columns: Columns, count: int) -> None:
        """Store the first `count` replications, unless the file has as many."""
        if count <= self._saved:
            return
        if self._stamp_on_disk() != self._stamp:
            raise ValueError(
                f"The checkpoint {self._path} was changed by another program while "
                "this study ran. Give each running study a path of its own."
            )
        _write(self._path, self._identity, [column[:count] for column in columns])
        self._stamp, self._saved = self._stamp_on_disk(), count

    def _stamp_on_disk(self) -> tuple[int, int] | None:
        if not self._path.exists():
            return None
        status = self._path.stat()
        return status.st_mtime_ns, status.st_size

    def _difference(
        self,
        stored: Identity,
        columns: Columns,
        like: Columns,
        recompute: Callable[[int], Columns],
    ) -> str | None:
        ours = self._identity
        if stored.seed != ours.seed:
            return f"its seed is {stored.seed}, not {ours.seed}"
        if _types(columns) != _types(like):
            return "it records other quantities"
        if stored.program == ours.program and ours.has_data_of(stored):
            return None
        if stored.software == ours.software:
            if stored.program == ours.program:
                return "it has other data, weights or parameter values"
            return "it has another model, other options or another way of drawing data"
        # Other versions trace the same study differently, so compare what it gives.
        if all(_agree(columns, at, recompute(at)) for at in {0, len(columns[0]) // 2}):
            return None
        return (
            "it was written by other software, and its replications come out otherwise"
        )


def read(path: Path) -> tuple[Identity, Columns]:
    """The contents of a checkpoint."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            header = json.loads(str(archive["header"]))
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if (version := header["version"]) == VERSION:
                columns = [archive[f"column_{j}"] for j in range(header["columns"])]
                if len({len(column) for column in columns}) != 1:
                    raise ValueError("columns of unequal lengths")
                return Identity(*(header[name] for name in Identity._fields)), columns
    except PermissionError:
        raise
    except (
        zipfile.BadZipFile,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{path} is not a jaxspat checkpoint, or is damaged. {_REMEDY}"
        ) from error
    raise ValueError(
        f"The checkpoint {path} has format version {version}, and this jaxspat reads "
        f"version {VERSION}. Upgrade jaxspat, or pass another path as checkpoint."
    )


def _write(path: Path, identity: Identity, columns: Columns) -> None:
    header = {"format": FORMAT, "version": VERSION, "columns": len(columns)}
    arrays: dict[str, Any] = {f"column_{j}": c for j, c in enumerate(columns)}
    with replacing(path) as file:
        np.savez(file, header=json.dumps(header | identity._asdict()), **arrays)


def _types(columns: Columns) -> list[tuple[Any, ...]]:
    return [(column.shape[1:], column.dtype) for column in columns]


def _agree(stored: Columns, start: int, fresh: Columns) -> bool:
    for old, new in zip(stored, fresh, strict=True):
        old = old[start : start + len(new)].astype(np.float64)
        scale = np.where(np.isfinite(old), np.abs(old), 0.0).mean(axis=0)
        tolerance = _RESULT_TOLERANCE * scale
        if not np.isclose(old, new[: len(old)], 0, tolerance, equal_nan=True).all():
            return False
    return True


def _sketch(array: np.ndarray) -> list[float]:
    """A weighted sum of an array's real values, its scale, and a hash of the others."""
    values = array.ravel()
    if values.dtype.kind == "c":
        values = np.concatenate([values.real, values.imag])
    rounded = np.isfinite(values) & (values.dtype.kind == "f")
    exact = np.where(rounded, np.zeros((), values.dtype), values)
    digest = hashlib.sha256(exact.tobytes()).digest()
    terms = np.where(rounded, values, 0.0) * (2 + np.sin(np.arange(values.size) ** 2.0))
    return [float(terms.sum()), float(np.abs(terms).sum()), int.from_bytes(digest[:6])]


@functools.cache
def _software() -> str:
    """The versions that a trace depends on; for jaxspat, that of its source."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = f"jax {jax.__version__}, equinox {eqx.__version__}"
    return f"{versions}, jaxspat {source.hexdigest()[:16]}"
