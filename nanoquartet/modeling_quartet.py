"""A Llama whose linear layers multiply as they did in training. An export carries this file, and quartet.py.

The weights have transformers' names. But q, k and v were trained as one matrix, and so were gate and up. A scale for
the whole tensor, a tile or a quantizer's state can span their parts, so they are multiplied as one here too.
"""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import LlamaConfig, LlamaForCausalLM, MistralConfig, MistralForCausalLM

from quartet import QuartetLinear

FUSED = {
    "qkv": ["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"],
    "out": ["self_attn.o_proj"],
    "gate_up": ["mlp.gate_proj", "mlp.up_proj"],
    "down": ["mlp.down_proj"],
}


class Fused(QuartetLinear):
    """It has the recipe and any quantizer's state. Its parts keep the weights, and each gets its columns from it."""

    def __init__(self, parts: list[Any], recipe: str) -> None:
        self.rows = [part.out_features for part in parts]
        super().__init__(parts[0].in_features, sum(self.rows), bias=False, recipe=recipe, backend="reference")
        del self.weight
        self.parts = parts  # a plain list, so that they keep their one place in the model
        self.waiting: dict[int, tuple[Tensor, Tensor]] = {}  # an input and its result, for the parts still to be called
        for index, part in enumerate(parts):
            part.__class__, part.place = Part, (self, index)

    def columns(self, index: int, x: Tensor) -> Tensor:
        if index not in self.waiting or self.waiting[index][0] is not x:
            y = self.multiply(x, torch.cat([part.weight for part in self.parts]))
            self.waiting = {each: (x, columns) for each, columns in enumerate(y.split(self.rows, dim=-1))}
        return self.waiting.pop(index)[1]


class Part(nn.Linear):
    place: tuple[Fused, int]

    def forward(self, input: Tensor) -> Tensor:
        fused, index = self.place
        return fused.columns(index, input)


def quantize(model: Any) -> None:
    """As config.json records it: one recipe, and the layers that have another."""
    recorded = model.config.nanoquartet
    for index, block in enumerate(model.model.layers):
        block.fused = nn.ModuleDict()
        for name, parts in FUSED.items():
            recipe = recorded["layers"].get(f"model.layers.{index}.{parts[0]}", recorded["recipe"])
            if recipe != "bf16":
                block.fused[name] = Fused([block.get_submodule(part) for part in parts], recipe)


# Each has a model_type of its own. Otherwise, without trust_remote_code, it would load unquantized and in silence.


class QuartetLlamaConfig(LlamaConfig):
    model_type = "quartet_llama"


class QuartetLlamaForCausalLM(LlamaForCausalLM):
    config_class = QuartetLlamaConfig

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        quantize(self)


class QuartetMistralConfig(MistralConfig):
    model_type = "quartet_mistral"


class QuartetMistralForCausalLM(MistralForCausalLM):
    config_class = QuartetMistralConfig

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        quantize(self)
