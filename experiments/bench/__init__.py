"""The benchmark. Run it as `python -m experiments.bench`; docs/speed.md has its results."""
