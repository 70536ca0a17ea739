"""Panels: the type, and the way from a formula and a frame to it."""
