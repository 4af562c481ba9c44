"""The GPU kernels on paper. Run it as `python -m experiments.roofline`; docs/roofline.md explains the tables.

gpus.py        the quoted rates of three GPUs
counts.py      what our kernels move and execute, from the simulator and the machine code
host.py        what a launch costs in Python, timed here
limits.py      the model: the time that each resource needs for a launch
layers.py      our launches for a transformer block, through the model
step.py        a whole training step, beside BF16 and FP8
"""
