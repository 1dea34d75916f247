"""For authors of plugins: a starting package, checks of the contracts, and benchmarks."""
