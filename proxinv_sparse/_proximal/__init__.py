"""The proximal loop, its stops, and the bound on the error of its iterates."""
