"""Approximate inverses for a Krylov method."""
