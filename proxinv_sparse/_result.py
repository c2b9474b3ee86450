class ConvergenceWarning(UserWarning):
    """A solve returned its best iterate without reaching the wanted accuracy."""
