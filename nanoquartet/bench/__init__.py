"""Under `build.py --check` and experiments/bench: trying the kernels on this machine, and timing them.

timing.py    contenders take turns, and their times become ratios
linear.py    linear layers as contenders
trainee.py   train.py's step, without a run around it
"""
