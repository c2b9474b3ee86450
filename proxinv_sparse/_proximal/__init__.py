"""The proximal loop, and the evidence that turns its iterates into an answer with a known error."""
