"""train.py's step, without its bookkeeping. It also runs in any earlier release, so that it can time another checkout.

As a script, it takes a step for each line that it reads, and answers with its peak memory in bytes.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import train
from model import PRESETS, Llama, linear_layer


def mean_loss(model: Llama, text: Tensor, bf16: bool, loss: Any = train.summed_loss) -> Tensor:
    inputs, targets = text[:, :-1], text[:, 1:]
    with torch.autocast(text.device.type, torch.bfloat16, enabled=bf16):
        in_slices = hasattr(model, "logits")
        total = model(inputs, scored_by=(loss, targets)) if in_slices else loss(model(inputs), targets)
    return total / targets.numel()


def take_step(model: Llama, optimizer: Any, text: Tensor, bf16: bool, loss: Any = train.summed_loss) -> None:
    mean_loss(model, text, bf16, loss).backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0).item()  # train.py also waits for this number
    optimizer.step()
    optimizer.zero_grad()


def training_step(
    preset: str, sequences: int, device: str, bf16: bool, fwd: str, bwd: str, linear: str | None = None, **changes: Any
) -> Callable[[], None]:
    """Of a preset as it ships, on random tokens. On a GPU it is compiled, as by --compile."""
    config, kind = replace(PRESETS[preset], **changes), torch.device(device).type
    model = Llama(config, linear_layer(fwd, bwd, kind, linear)).to(device)
    optimizer = train.build_optimizer(model)
    text = torch.randint(config.vocab_size, (sequences, config.seq_len + 1), device=device)
    loss: Any = train.summed_loss
    if kind == "cuda":
        loss = torch.compile(loss)
        torch._dynamo.config.recompile_limit = 64  # every contender's blocks are the same function
        for block in model.blocks:
            block.compile()
    return lambda: take_step(model, optimizer, text, bf16, loss)


if __name__ == "__main__":
    import resource  # Windows has none, and needs only the functions above

    step = training_step(**json.loads(sys.argv[1]))
    for _ in sys.stdin:
        step()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
            print(torch.cuda.max_memory_allocated(), flush=True)
        else:
            print(
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024),
                flush=True,
            )
