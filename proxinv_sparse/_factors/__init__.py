"""Sparse factors."""
