"""One process or many. torchrun starts one for each device, a "rank", and DDP or FSDP keeps their models equal."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DeviceMesh, DTensor, init_device_mesh
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_flatten, tree_unflatten

from nanoquartet import devices
from nanoquartet.errors import UserError
from nanoquartet.records import Code
from nanoquartet.training import code, stopping
from nanoquartet.training.settings import Options


def seed_torch(seed: int, step: int = 0, rank: int = 0) -> None:
    """A step's backward signs follow from these three numbers, so a checkpoint needs no random state."""
    mixed = np.random.SeedSequence([seed, step, rank]).generate_state(1)
    # For each kind of device that it has not started, torch.manual_seed formats a traceback: 2% of a small step.
    generators = torch if torch.accelerator.is_available() else torch.default_generator
    generators.manual_seed(int(mixed[0]))


class _Reaching(torch.autograd.Function):
    """Leads the backward pass to each parameter, and gives it nothing."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, *parameters: Tensor) -> Tensor:
        ctx.count = len(parameters)
        return result.view_as(result)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient, *[None] * ctx.count


def _reach_all(module: nn.Module, _inputs: object, output: Any, with_zeros: bool) -> Any:
    """A forward hook. The ranks wait for every gradient, also for that of an expert to which no token went.

    DDP takes a gradient of None for zeros. FSDP would leave it out, and then the ranks' messages differ in size.
    """
    if not torch.is_grad_enabled():
        return output
    used = [each for each in module.parameters() if each.requires_grad and not isinstance(each, DTensor)]
    (result, *others), layout = tree_flatten(output)
    if with_zeros:
        nothing = sum(each.flatten()[:0].sum() for each in used)
        result = result + nothing
    else:
        result = _Reaching.apply(result, *used)
    return tree_unflatten([result, *others], layout)


class Ranks:
    """This process's device and its place among the others. Alone, it is rank 0 of 1, and exchanges nothing."""

    def __init__(self, options: Options) -> None:
        self.rank = int(os.environ.get("RANK", 0))
        self.count = int(os.environ.get("WORLD_SIZE", 1))
        self.sharded = options.fsdp and self.count > 1
        self.device = devices.choose(options.device, int(os.environ.get("LOCAL_RANK", 0)))
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        self.dtype = options.dtype or ("bfloat16" if devices.has_bf16(self.device) else "float32")

    def __str__(self) -> str:
        ranks = f"{self.count} ranks under {'FSDP' if self.sharded else 'DDP'}" if self.count > 1 else "one process"
        return f"{self.device}, {self.dtype} activations, {ranks}"

    @contextmanager
    def connected(self) -> Iterator[None]:
        if self.count == 1 or dist.is_initialized():
            yield
            return
        backend, store = "nccl" if self.device.type == "cuda" else "gloo", stopping.new_store()
        dist.init_process_group(backend, store=store, rank=self.rank, world_size=self.count, timeout=stopping.PATIENCE)
        yield
        self.wait()
        dist.destroy_process_group()  # never after a failure: it would wait for ranks that wait for this one

    def autocast(self) -> AbstractContextManager:
        return torch.autocast(self.device.type, torch.bfloat16) if self.dtype == "bfloat16" else nullcontext()

    @cached_property
    def _mesh(self) -> DeviceMesh:
        return init_device_mesh(self.device.type, (self.count,))

    def shard(self, block: nn.Module) -> None:
        """Under FSDP, keep only this rank's part of the block's weights."""
        if self.sharded:
            block.register_forward_hook(partial(_reach_all, with_zeros=True))  # before FSDP's, which shards them
            fully_shard(block, mesh=self._mesh)

    def distribute(self, model: nn.Module) -> nn.Module:
        """The model on this rank's device, with its gradients averaged over the ranks."""
        if self.sharded:
            self.shard(model)
            return model
        model.to(self.device)
        if self.count == 1:
            return model
        model.register_forward_hook(partial(_reach_all, with_zeros=False))
        return DistributedDataParallel(model)

    def sum(self, value: Tensor) -> float:
        if self.count > 1:
            dist.all_reduce(value)
        return value.item()

    def largest(self, *values: int) -> list[int]:
        """Of each value, over the ranks."""
        if self.count == 1:
            return list(values)
        votes = torch.tensor(values, device=self.device)
        dist.all_reduce(votes, dist.ReduceOp.MAX)
        return votes.tolist()

    def require_the_same(self, own: Code) -> None:
        """Each node reads its own copy of the files."""
        if self.count == 1:
            return
        everyones: list[Any] = [None] * self.count
        dist.all_gather_object(everyones, own)
        for rank, theirs in enumerate(everyones):
            if files := code.differing(everyones[0], theirs):
                raise UserError(f"ranks 0 and {rank} have other code in {files}. Give every node the same files.")

    def wait(self) -> None:
        if self.count > 1:
            dist.barrier()


def exchange_gradients(model: nn.Module, wanted: bool) -> None:
    """Whether DDP averages the gradients in the next backward pass. FSDP always does, or it would hold them whole."""
    if isinstance(model, DistributedDataParallel):
        model.require_backward_grad_sync = wanted
