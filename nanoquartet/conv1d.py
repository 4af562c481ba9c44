"""A converted GPT-2 that an earlier release saved whole, with torch.save, looks for its class here."""

from nanoquartet.layers.conv1d import QuartetConv1D  # noqa: F401
