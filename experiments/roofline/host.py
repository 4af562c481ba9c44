"""What a launch costs the host, timed on this CPU: all of our Python and torch's, with a driver that does nothing."""

import contextlib
import timeit
from unittest import mock

import torch

import quartet
from experiments.roofline.counts import simulated_gpu
from nanoquartet.kernels import check, cuda

LAUNCHES = 8  # of a layer, forward and backward


def seconds_a_launch() -> float:
    from cuda.bindings import driver

    with simulated_gpu("sm_100a"):
        library = cuda.load(torch.device("cpu"))
    x, w, dy = torch.zeros(3, 128, 128)
    x, w, dy = x.bfloat16().requires_grad_(), w.requires_grad_(), dy.bfloat16()

    def layer() -> None:
        torch.autograd.grad(quartet.linear(x, w, backend="cuda"), (x, w), dy)

    with contextlib.ExitStack() as stack:
        for name in ("cuCtxPushCurrent", "cuLaunchKernel", "cuCtxPopCurrent"):
            stack.enter_context(mock.patch.object(driver, name, lambda *_: (0,)))
        stack.enter_context(mock.patch.object(cuda, "load", lambda _: library))
        stack.enter_context(mock.patch.object(cuda, "current_stream", lambda _: (0, 0)))
        stack.enter_context(mock.patch.object(check, "first_fault", lambda *_: None))
        return min(timeit.repeat(layer, number=20, repeat=20)) / 20 / LAUNCHES
