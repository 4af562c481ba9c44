"""Under quartet.py and model.py: converting someone's model, choosing a layer, the sliced loss, and signatures."""
