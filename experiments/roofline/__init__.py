"""The GPU kernels on paper. Run it as `python -m experiments.roofline`; docs/roofline.md explains the tables."""
