"""Algebraic multigrid: the ways to coarsen, and the cycles."""
