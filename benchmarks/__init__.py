"""Speed, memory and design quality, measured beside the peers. Run `python -m benchmarks`."""
