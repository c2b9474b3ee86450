"""One solve from top to bottom: scale, choose, set up, find the null spaces, bound σ, iterate and report."""
