"""Spatial weights: the labelled type, its builders, files and linear algebra."""
