"""Under quartet.py and model.py: converting someone's model, choosing a layer, and what a model computes."""
