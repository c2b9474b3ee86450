"""Speed and memory beside well-configured peers. Run with `python -m benchmarks`."""
