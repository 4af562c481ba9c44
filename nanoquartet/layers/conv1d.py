"""What quartet.convert makes of transformers' Conv1D: GPT-2's linear layer, whose weight is stored transposed."""

from collections.abc import Callable

from torch import Tensor
from transformers.pytorch_utils import Conv1D


class QuartetConv1D(Conv1D):
    fwd: str
    bwd: str
    backend: str
    linear: Callable[..., Tensor]  # quartet.linear

    def forward(self, x: Tensor) -> Tensor:
        y = self.linear(x, self.weight.T, self.fwd, self.bwd, self.backend)
        return y + self.bias.to(y.dtype)

    def __repr__(self) -> str:
        return f"QuartetConv1D(nf={self.nf}, fwd={self.fwd}, bwd={self.bwd}, backend={self.backend})"
