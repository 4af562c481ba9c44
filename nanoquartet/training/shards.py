"""A model and its tensors, whether or not DDP has wrapped it or FSDP has cut them into shards."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor, distribute_tensor
from torch.nn.parallel import DistributedDataParallel


def bare(model: nn.Module) -> Any:
    return model.module if isinstance(model, DistributedDataParallel) else model


def whole(tensor: Tensor) -> Tensor:
    """A tensor that FSDP may have cut into shards. All ranks must call this together."""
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


def gathered(value: Any, keep: bool) -> Any:
    """For a checkpoint. All ranks must call this together, but only one need `keep` a tensor's values."""
    return whole(value).to("cpu" if keep else "meta") if isinstance(value, Tensor) else value


def local(tensor: Tensor) -> Tensor:
    """This rank's shard of a tensor, or all of one that is not sharded. It is no copy."""
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def placed_like(like: Tensor, tensor: Tensor) -> Tensor:
    """A copy of a whole tensor, or of this rank's shard. As a copy, it lets go of a file that it was mapped from."""
    if isinstance(like, DTensor) and tensor.shape == like.shape:
        return distribute_tensor(tensor, like.device_mesh, like.placements, src_data_rank=None).clone()
    return tensor.to(like.device, copy=True)
