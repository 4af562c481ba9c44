"""What quartet.convert makes of transformers' Conv1D: GPT-2's linear layer, whose weight is stored transposed."""

from collections.abc import Callable

from torch import Tensor
from transformers.pytorch_utils import Conv1D

from nanoquartet.layers.arguments import WithRecipe


class QuartetConv1D(WithRecipe, Conv1D):
    bias: Tensor
    linear: Callable[..., Tensor]  # quartet.linear

    def forward(self, x: Tensor) -> Tensor:
        y = self.linear(x, self.weight.T, backend=self.backend, recipe=self.recipe)
        return y + self.bias.to(y.dtype)

    def __repr__(self) -> str:
        return f"QuartetConv1D(nf={self.nf}, recipe={self.recipe}, backend={self.backend})"
