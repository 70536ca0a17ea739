"""Two public panels of US states, each with its contiguity weights."""

from jaxspat.datasets._bundled import Dataset, cigar, produc

__all__ = ["Dataset", "cigar", "produc"]
