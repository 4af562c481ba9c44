"""One process or many. torchrun starts one for each device, a "rank", and DDP or FSDP keeps their models equal."""

import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DeviceMesh, DTensor, distribute_tensor, init_device_mesh
from torch.nn.parallel import DistributedDataParallel

from nanoquartet.command import choose_device


def seed_torch(seed: int, step: int = 0, rank: int = 0) -> None:
    """A step's backward signs follow from these three numbers, so a checkpoint needs no random state."""
    mixed = np.random.SeedSequence([seed, step, rank]).generate_state(1)
    # For each kind of device that it has not started, torch.manual_seed formats a traceback: 2% of a small step.
    generators = torch if torch.accelerator.is_available() else torch.default_generator
    generators.manual_seed(int(mixed[0]))


def has_bf16(device: torch.device) -> bool:
    """In hardware. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


class Ranks:
    """This process's device and its place among the others. Alone, it is rank 0 of 1, and exchanges nothing."""

    def __init__(self, device: str | None = None, dtype: str | None = None, fsdp: bool = False) -> None:
        self.rank = int(os.environ.get("RANK", 0))
        self.count = int(os.environ.get("WORLD_SIZE", 1))
        self.sharded = fsdp and self.count > 1
        self.device = choose_device(device, int(os.environ.get("LOCAL_RANK", 0)))
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        self.dtype = dtype or ("bfloat16" if has_bf16(self.device) else "float32")

    def __str__(self) -> str:
        ranks = f"{self.count} ranks under {'FSDP' if self.sharded else 'DDP'}" if self.count > 1 else "one process"
        return f"{self.device}, {self.dtype} activations, {ranks}"

    def autocast(self) -> AbstractContextManager:
        return torch.autocast(self.device.type, torch.bfloat16) if self.dtype == "bfloat16" else nullcontext()

    @contextmanager
    def connected(self) -> Iterator[None]:
        if self.count == 1 or dist.is_initialized():  # a caller's own group is theirs to end
            yield
            return
        dist.init_process_group("nccl" if self.device.type == "cuda" else "gloo", timeout=timedelta(hours=1))
        yield
        self.wait()
        dist.destroy_process_group()  # never after a failure: it would wait for ranks that wait for this one

    # ---- The model

    @cached_property
    def _mesh(self) -> DeviceMesh:
        return init_device_mesh(self.device.type, (self.count,))

    def shard(self, block: nn.Module) -> None:
        """Under FSDP, keep only this rank's part of the block's weights."""
        if self.sharded:
            fully_shard(block, mesh=self._mesh)

    def distribute(self, model: nn.Module) -> nn.Module:
        """The model on this rank's device, with its gradients averaged over the ranks."""
        if self.sharded:
            self.shard(model)
            return model
        model.to(self.device)
        return DistributedDataParallel(model) if self.count > 1 else model

    def share_buffers(self, model: nn.Module) -> None:
        """All go on from rank 0's, such as a quantizer's state. A checkpoint has no other, so resuming is exact."""
        if self.count > 1:
            for buffer in model.buffers():
                dist.broadcast(buffer, src=0)

    def compile(self, model: Any) -> None:
        """torch.compile on each block and, where that is sound, CUDA graphs of them."""
        # A graph replays its launches on the addresses that it recorded. FSDP gathers the weights to new ones.
        graphs = self.device.type == "cuda" and not self.sharded and os.environ.get("QUARTET_GRAPHS") != "0"
        if self.count > 1:  # it would cut each block's graph at DDP's buckets. Between blocks, they overlap anyway
            torch._dynamo.config.optimize_ddp = False
        # A block is compiled anew for each recipe, size of micro-batch and mode. Past torch's 8, it would run eagerly.
        torch._dynamo.config.recompile_limit = max(128, torch._dynamo.config.recompile_limit)
        # Inductor may move work of the backward pass into the forward graph. With its own random numbers each graph
        # then draws a seed, and one draw of signs becomes two that do not cancel. torch's are drawn once.
        options = {"fallback_random": True, "triton.cudagraphs": graphs}
        for block in model.blocks:  # they share their compiled code, so start-up does not grow with depth
            block.compile(options=options)
        if graphs:
            model.register_forward_pre_hook(_before_graphs)

    # ---- Messages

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

    def everyones(self, value: Any) -> list[Any]:
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def wait(self) -> None:
        if self.count > 1:
            dist.barrier()


def exchange_gradients(model: nn.Module, wanted: bool) -> None:
    """Whether DDP averages the gradients in the next backward pass. FSDP always does, or it would hold them whole."""
    if isinstance(model, DistributedDataParallel):
        model.require_backward_grad_sync = wanted


def _before_graphs(model: Any, _inputs: object) -> None:
    """Graphs write their results to memory of their own, which the next pass overwrites."""
    torch.compiler.cudagraph_mark_step_begin()  # or torch guesses, and without gradients takes each block for a pass
    if torch.is_grad_enabled():
        # A first gradient would become .grad as it lies, in that memory. This way it is added to a tensor of ours.
        for parameter in model.blocks.parameters():
            if parameter.requires_grad and parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)


# ---- A model that DDP may have wrapped, and tensors that FSDP may have cut into shards


def bare(model: nn.Module) -> Any:
    return model.module if isinstance(model, DistributedDataParallel) else model


def whole(tensor: Tensor) -> Tensor:
    """All ranks must call this together."""
    if not isinstance(tensor, DTensor):
        return tensor
    if not tensor.placements[0].is_shard(0):
        return tensor.full_tensor()
    # Under gloo, full_tensor() gathers by an op whose name two threads store unlocked, which can corrupt the heap.
    shard, count = tensor.to_local().detach(), dist.get_world_size()
    padded = shard.new_zeros(math.ceil(len(tensor) / count), *shard.shape[1:])
    padded[: len(shard)] = shard
    shards = [torch.empty_like(padded) for _ in range(count)]
    dist.all_gather(shards, padded)
    return torch.cat(shards)[: len(tensor)]


def local(tensor: Tensor) -> Tensor:
    """This rank's shard, which is no copy."""
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def placed_like(like: Tensor, tensor: Tensor) -> Tensor:
    """A copy of a whole tensor, or of this rank's shard. As a copy, it lets go of a file that it was mapped from."""
    if isinstance(like, DTensor) and tensor.shape == like.shape:
        return distribute_tensor(tensor, like.device_mesh, like.placements, src_data_rank=None).clone()
    return tensor.to(like.device, copy=True)
