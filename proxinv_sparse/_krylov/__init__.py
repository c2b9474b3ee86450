"""Krylov methods, one recurrence to a file. Each is a `KrylovMethod`, which `driver.take_step` runs."""
