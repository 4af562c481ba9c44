"""Under `build.py --check` and experiments/bench: trying the kernels on this machine, and timing them.

parts.py     what the check tries; checkup.py gives each part a process and a time limit
timing.py    contenders take turns, and their times become ratios
linear.py    linear layers as contenders
trainee.py   train.py's step, without a run around it
"""
