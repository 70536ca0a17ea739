"""Weights files: one module a family of formats, chosen in `formats`."""
