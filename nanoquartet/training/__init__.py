"""Under train.py: its flags, a run and its folder, the ranks, the batches and the memory. Start with run.py."""
