"""Under quartet.py and model.py: converting someone's model, choosing a layer, attention, the loss, and signatures."""
