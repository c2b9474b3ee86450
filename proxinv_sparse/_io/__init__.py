"""File formats and the on-disk inverse. Private."""
