"""Under quartet.py and model.py: a recipe's text and formats, converting a model, attention, the loss, signatures."""
