"""Sparse factors. A back end is one file, listed in `elimination.BACKENDS`."""
