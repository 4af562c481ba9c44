"""Quartet against no quantization, in equal time. Run it as `python -m experiments.race`; docs/results.md has ours.

lap.py       one run against the clock
verdict.py   the table, the intervals and the picture
"""
