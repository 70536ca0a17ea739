"""Maximisation, implicit derivatives and covariances, for any objective."""
