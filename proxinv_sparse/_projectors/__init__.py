"""Ways to remove a null component. Each is a `Projector`."""
