"""Typed results, and the figures and warnings that are read from a solved model."""
