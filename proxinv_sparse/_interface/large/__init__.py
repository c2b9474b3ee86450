"""Parts of a pseudo-inverse too large to hold: entries, stores on disk, and Dask."""
