"""What all the parts speak of: vectors, operators, steps, and the ways in which they fail."""
