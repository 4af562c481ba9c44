"""The reference gives the same results whatever torch may do to float32 products."""

import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import quartet
import test_quartet as spec
from nanoquartet.kernels import full_precision, on_device
from support import ROOT, error


class TF32(TorchDispatchMode):
    """What a GPU does where TF32 is allowed: a float32 product sees 10 bits of each mantissa."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default) and args[0].dtype == torch.float32:
            args = [(t.view(torch.int32) & -(2**13)).view(torch.float32) for t in args]
        return op(*args, **kwargs or {})


def distance(got, want):
    return max(error(a, b) for a, b in zip(got, want))


@pytest.fixture
def layer():
    torch.manual_seed(0)
    operands, signs = spec.operands(256, 128, 192), torch.randn(32).sign()
    yield lambda: spec.run(*operands, backend="reference", signs=signs)
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_the_reference_ignores_the_matmul_setting(layer, precision):
    want = layer()
    with TF32():
        assert distance(layer(), want) > 1e-3  # where torch rounds and we do not know it
        torch.set_float32_matmul_precision(precision)
        assert distance(layer(), want) < 1e-5
    assert distance(layer(), want) < 1e-5  # on a CPU with BF16, "medium" really does round


@pytest.mark.parametrize(
    "variables, statement",
    [
        ({"TORCH_ALLOW_TF32_CUBLAS_OVERRIDE": "1"}, "pass"),
        ({}, "assert not rounds('cuda'); torch.backends.cuda.matmul.allow_tf32 = True"),
        ({}, "torch.backends.fp32_precision = 'tf32'"),
    ],
)
def test_each_way_to_allow_tf32_is_seen(monkeypatch, variables, statement):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    lines = [
        "import torch",
        f"from {full_precision.__name__} import rounds_float32 as rounds",
        statement,
        "assert rounds('cuda')",
    ]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], cwd=ROOT, check=True)


@pytest.mark.parametrize("compiled", [False, True])
def test_another_device_gets_one_copy_of_each_constant_and_a_new_one_after_an_edit(compiled, monkeypatch):
    """The meta device stands in for a GPU, where a copy at each call could not be captured in a CUDA graph."""
    monkeypatch.setattr(full_precision, "matmul", torch.matmul)  # that device has no autocast to turn off
    graphs, p = [], quartet.Product(rotation=128)

    def both(x):
        return quartet.rotate(x), quartet.rotate(x, None, p)

    if compiled:
        both = torch.compile(both, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    assert [h.shape for h in both(torch.empty(2, 128, device="meta"))] == [(2, 4, 32)] * 2
    assert all(node.target != "to" for graph in graphs for node in graph.graph.nodes)
    meta, mine = torch.device("meta"), quartet.H.clone()
    assert on_device(mine, meta) is on_device(quartet.H, meta) is not on_device(mine.neg_(), meta)


def test_no_subnormal_literal_reaches_a_compiler():
    """Up to torch 2.10, Triton gets one as a float64, which breaks the bit casts after it."""
    graphs = []
    quantize = torch.compile(quartet.QUANTIZERS["quest"], backend=lambda graph, _: graphs.append(graph) or graph)
    quantize(torch.randn(4, 32))
    values = [value for node in graphs[0].graph.nodes for value in (*node.args, *node.kwargs.values())]
    assert 1e-8 in values and not [value for value in values if isinstance(value, float) and 0 < value < 2.0**-126]
