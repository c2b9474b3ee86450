"""Ways to remove a null component."""
