"""The benchmark. Run it as `python -m experiments.bench`; docs/speed.md has its results.

rows.py      races over several widths, and their tables. nanoquartet/bench runs each race
gemm.py      the GEMM alone
layers.py    a block's linear layers, with their quantizers
models.py    whole models: a training step, prefill and sampling
step.py      that training step, which can also run in another checkout
fp8.py       its peer on a GPU
figure.py    the picture
"""
