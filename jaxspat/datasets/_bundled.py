"""Read the bundled panels. CREDITS.md, beside their files, gives the sources."""

import dataclasses
from importlib import resources

import pandas as pd

from jaxspat._weights.weights import Weights


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """A panel and its weights.

    Attributes:
        data: A long frame with the key columns `state` and `year`.
        weights: Row-standardised queen contiguity, labelled by `state`.
    """

    data: pd.DataFrame
    weights: Weights

    def __repr__(self) -> str:
        columns = ", ".join(map(str, self.data.columns))
        return f"Dataset(data: {len(self.data)} rows of {columns}; {self.weights})"


def cigar() -> Dataset:
    """Cigarette demand in 45 US states and the District of Columbia, 1963 to 1992.

    The columns are `state` (a code), `year` (63 to 92), `price` (cents a pack), `pop`
    and `pop16` (population, and that above 16, in thousands), `cpi` (1983 = 100),
    `ndi` (disposable income a head), `sales` (packs a head) and `pimin` (the lowest
    price in adjoining states).

    The data are from Baltagi and Levin (1992), as `Cigar` in the R package plm
    (Croissant and Millo, 2008).
    """
    return _load("cigar")


def produc() -> Dataset:
    """Production and public capital in the 48 contiguous US states, 1970 to 1986.

    The columns are `state` (an upper-case name), `year`, `region`, `pcap` (public
    capital, made up of `hwy`, `water` and `util`), `pc` (private capital), `gsp`
    (gross state product), `emp` (non-farm employment) and `unemp` (a percentage).

    The data are from Munnell (1990), as `Produc` in the R package plm (Croissant and
    Millo, 2008).
    """
    return _load("produc")


def _load(name: str) -> Dataset:
    links = _read(f"{name}_weights.csv").set_index("state").rename_axis(None)
    weights = Weights(links.to_numpy(), links.index).row_standardize()
    return Dataset(_read(f"{name}.csv"), weights)


def _read(name: str) -> pd.DataFrame:
    with (resources.files("jaxspat.datasets") / "data" / name).open("rb") as file:
        return pd.read_csv(file)
