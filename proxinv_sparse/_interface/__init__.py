"""The public functions and classes, and the passage of one call through the solver."""
