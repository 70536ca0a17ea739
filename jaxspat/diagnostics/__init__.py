"""Tests that choose between models."""

from jaxspat.diagnostics._hausman import hausman

__all__ = ["hausman"]
