"""Krylov methods, one recurrence to a file."""
