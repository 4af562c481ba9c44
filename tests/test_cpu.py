"""Every form of mxfp4.cpp, held to test_quartet.py's rules, and to what only the packed kernels can get wrong."""

import functools
import multiprocessing
import os
import platform
import re
import struct
import subprocess

import pytest
import torch

import quartet
import test_quartet as spec
from nanoquartet import cpu
from support import ROOT, error, need_header, need_program

REPLAY = ROOT / "tests"
SANITIZE = ["-O0", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def _commands(form):
    """How to compile a form that this process cannot load, and what to run it under."""
    if form.endswith("simde"):
        need_header("simde/x86/avx512/dpbusd.h")
        macros = [f"-D{macro}" for macro in cpu.FORMS[form.removesuffix("-simde")][0]]
        return [need_program("clang++"), *SANITIZE, *macros, f"-I{REPLAY}"], []
    if form == "neon-qemu":
        compiler, emulator = need_program("aarch64-linux-gnu-g++"), need_program("qemu-aarch64")
        return [compiler, "-static", *cpu.FORMS["neon"][1]], [emulator]
    flags = cpu.FORMS[cpu.best_target()][1]
    return [need_program("clang++"), *flags, *SANITIZE], []  # and no OpenMP


@functools.cache
def _replayed(form, folder):
    compiler, runner = _commands(form)
    program = folder / form
    subprocess.run(
        [compiler[0], *cpu.FLAGS, *compiler[1:], "-pthread", REPLAY / "replay.cpp", "-o", program], check=True
    )

    def launch(name, *args):
        request, buffers = b"", []
        for arg in *args, 3:  # threads
            if isinstance(arg, torch.Tensor) and arg.numel():
                buffers.append(arg.detach().view(-1).view(torch.uint8).numpy())
                request += struct.pack("qq", buffers[-1].size, 0) + buffers[-1].tobytes()
            elif isinstance(arg, float):
                request += struct.pack("qf4x", 0, arg)
            else:
                request += struct.pack("qq", 0, arg if isinstance(arg, int) else 0)
        reply = memoryview(
            subprocess.run([*runner, program, name], input=request, stdout=subprocess.PIPE, check=True).stdout
        )
        for buffer in buffers:
            buffer[:], reply = reply[: buffer.size], reply[buffer.size :]

    library = object.__new__(cpu.Kernels)
    library.launch = launch
    return library


@pytest.fixture(params=[*cpu.targets(), "avx512-vnni-simde", "avx512-simde", "neon-qemu", "sanitized"])
def form(request, monkeypatch, tmp_path_factory):
    """Makes backend="cpu" run this form, on output buffers that start as 0xFF."""
    monkeypatch.setattr(quartet, "_working_kernels", lambda kind, device: (request.param, ""))
    if request.param not in cpu.FORMS:
        library = _replayed(request.param, tmp_path_factory.getbasetemp())
        monkeypatch.setattr(quartet, "_load", lambda on, device: library)

    def new_empty(self, *args, **kwargs):
        tensor = self.new_zeros(*args, **kwargs)
        tensor.view(-1).view(torch.uint8).fill_(255)
        return tensor

    monkeypatch.setattr(torch.Tensor, "new_empty", new_empty)
    torch.manual_seed(0)
    return request.param


def test_quantizers(form):
    for seed, method in enumerate(spec.NEAREST):
        spec.test_any_matrix_follows_the_rule("cpu", method, seed)
    for method in spec.FP4:
        spec.test_zeros_tiny_values_nan_and_infinity("cpu", method)


def test_products(form):
    spec.test_any_size("cpu", (1, 1, 1), torch.float32)
    spec.test_any_size("cpu", (33, 100, 16), torch.bfloat16)
    spec.test_any_size("cpu", (129, 290, 131), torch.float32)
    spec.test_any_forward_combines_with_any_backward("cpu", "rtn", "quest")
    for sizes in (1e-38, 1e30), (1e30, 1e-38), (1e36, 1e-36):
        spec.test_matmul_is_the_product_of_the_estimates("cpu", *sizes)


@pytest.mark.parametrize("recipe", ["rotation=0", "quest-rms:quest,rotation=0,dw.rotation=128", "y.x=bf16,dx.group=16"])
def test_other_recipes(form, recipe):
    x, w, dy = spec.operands(70, 300, 33)
    got, want = (spec.seeded(x, w, dy, recipe=recipe, backend=backend) for backend in ("cpu", "reference"))
    assert max(map(error, got, want)) < 0.01  # one code that rounds the other way is below this


@pytest.mark.parametrize("method", spec.NEAREST)
def test_with_no_rotation_a_nan_and_a_large_mean_count_in_any_place(form, method):
    x, p = torch.randint(-9, 10, (4, 32)).float(), quartet.Product(method, method, rotation=0)
    x[0, 9], x[1, 31], x[2] = torch.nan, torch.inf, x[2] + 200
    got, want = (quartet._quantize(x, method, p, on).dequantize() for on in (form, "reference"))
    torch.testing.assert_close(got, want, equal_nan=True)


@pytest.mark.parametrize("size", [0, 2, 8, 16, 32, 128, 256])
def test_rotate(form, size):
    p, signs = quartet.Product(group=16, rotation=size), torch.randn(256).sign()
    for x in torch.randn(37, 290), torch.randn(70, 33).bfloat16().T:
        want = quartet.rotate(x, signs, p).flatten(1)
        torch.testing.assert_close(quartet.rotate(x, signs, p, form).flatten(1), want)


def test_pack_takes_mxfp4_and_nothing_else(form):
    codes, s, _ = quartet.QUANTIZERS["rtn"](torch.randn(131, 5, 32) * torch.logspace(-30, 30, 131)[:, None, None])
    codes[3, 1], s[3, 1], mask = 0, 1e-40, codes > 1
    kernels, own = quartet._load(form, codes.device), quartet.Form((131, 160), torch.float32, "rtn", 32, form)
    q = kernels.pack(quartet.Quantized(own, codes, s, mask))
    assert torch.equal(q.dequantize(), (codes * s).flatten(1)) and torch.equal(q.unclipped(), mask.flatten(1))
    assert torch.equal(q.dequantize(torch.bfloat16), q.unpack().dequantize(torch.bfloat16))
    for which, wrong in [(0, v) for v in (0.25, 0.75, 2.5, -5, 8, torch.nan)] + [
        (1, v) for v in (1, -4 / 3, torch.nan)
    ]:
        given = [codes.clone(), s.clone()]
        given[which][130, 4, -1] = wrong
        assert kernels.pack(quartet.Quantized(own, *given, None)) is None, wrong


def quantize_exactly(h, method, target):
    """The kernel's answer for exactly this h. "Signs" of √32 cancel H's factor, which leaves sums of short numbers."""
    undo = next(v for v in 32**0.5 + torch.arange(-2, 3) * 2.0**-21 if v * torch.tensor(32**-0.5) == 1)
    x = (h.double() @ spec.H.sign() / 32).float()
    return quartet._quantize(x, method, quartet.Recipe.y, target, undo.repeat(32))


def test_all_codes_ties_and_the_edge_of_the_mask(form):
    h = torch.tensor([3.0, -3.0]).repeat(65, 16)  # σ ≈ 3, so that s = 1
    h[:, 5] = torch.arange(-8, 8.01, 1 / 4)
    q = quantize_exactly(h, "quest", form)
    assert torch.equal(q.dequantize().double(), spec.e2m1(h)) and torch.equal(q.unclipped(), h.abs() < 6)
    assert len(q.codes.view(torch.int32).unique()) == 16


def test_scale_bytes_on_both_sides_of_a_power_of_two(form):
    h = torch.zeros(7, 32)
    h[:, 3] = torch.tensor([4 - 2**-20, 4, 4 + 2**-20, 0, 2**-125, 2**-124, torch.inf])
    assert quantize_exactly(h, "rtn", form).blocks[0, 0, 8192::16][:7].tolist() == [126, 127, 127, 0, 0, 1, 255]


def filled(rows, code, scale):
    """A packed [rows, 32] matrix of one code, under one scale byte."""
    q = quartet.quantize(torch.zeros(rows, 32), "quest", backend="cpu")
    q.blocks[0, 0, : 16 * rows] = code * 0x11
    q.blocks[0, 0, 8192::16][:rows] = scale
    return q


def test_scale_byte_0_stands_for_the_smallest_scale_and_not_for_zero(form):
    tiny, large = filled(32, 7, 0), filled(32, 2, 227)  # 6 · 2^-127 and 2^100
    for a, b in (tiny, large), (large, tiny):
        assert (quartet.matmul(a, b) == 32 * 6 * 2.0**-27).all()
    again = quartet._requantize(tiny, "rtn", quartet.Recipe.dx, spec.SIGNS)
    assert again.dequantize().any()
    assert torch.equal(again.blocks, quartet.quantize(tiny.dequantize().T.contiguous(), "rtn", spec.SIGNS).blocks)


def test_the_largest_scale_has_an_inverse(form):
    h = 1.5 * 2.0**127 * spec.SIGNS.double()[None]
    assert spec.scale(h, "quest-rms") == 2.0**127  # the byte 254, but 1 / 2^127 is no normal float
    q = quantize_exactly(h, "quest-rms", form)
    assert q.blocks[0, 0, 8192] == 253 and torch.equal(q.dequantize().double(), h)


def test_a_nan_at_a_masked_position_still_reaches_the_gradient(form):
    a, b, of = filled(4, 2, 127), filled(32, 2, 127), filled(4, 2, 127)
    b.blocks[0, 0, 8192 + 16 * 5] = 255  # column 5 of the product is NaN
    of.bits[0] = ~(1 << 5)
    assert quartet._gradient(a, b, of).isnan().all()


def test_padding_is_written_as_zeros(form):
    q = quartet.quantize(torch.randn(5, 40), "rtn", backend="cpu")
    whole = quartet.Packed(q.form._replace(shape=(128, 128)), q.blocks, None, None).dequantize()
    assert not whole[5:].any() and not whole[:, 64:].any()


def test_sr_noise_is_the_same_in_every_form(form):
    x = torch.randn(70, 96)
    torch.manual_seed(1)
    got = quartet.quantize(x, "sr", backend="cpu").dequantize()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quartet, "_load", _LOAD)
        torch.manual_seed(1)
        assert torch.equal(got, quartet._quantize(x, "sr", quartet.Recipe.y, "portable").dequantize())


_LOAD = quartet._load


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs an x86 compiler")
@pytest.mark.parametrize("target, product", [("avx512-vnni", "vpdpbusd"), ("avx512", "vpmaddubsw")])
def test_each_avx512_form_compiles_to_its_own_product(target, product):
    code = subprocess.check_output([need_program("objdump"), "-d", cpu.binary(target)], text=True)
    assert set(re.findall(r"(vpdpbusd|vpmaddubsw) .*zmm", code)) == {product}


def test_results_do_not_depend_on_the_thread_count():
    x, w, dy = spec.operands(400, 300, 390)
    results, before = [], torch.get_num_threads()
    for threads in 1, 2, 5:
        torch.set_num_threads(threads)
        torch.manual_seed(0)
        results.append(spec.run(x, w, dy, bwd="sr", backend="cpu"))
    torch.set_num_threads(before)
    assert all(torch.equal(a, b) and torch.equal(a, c) for a, b, c in zip(*results))


@pytest.mark.skipif(platform.system() != "Linux", reason="it counts threads in /proc")
def test_without_openmp_the_threads_start_once_and_survive_a_fork(monkeypatch, tmp_path):
    monkeypatch.setenv("QUARTET_CACHE", str(tmp_path))
    monkeypatch.setattr(cpu.sys, "platform", "darwin")
    library = cpu.Kernels(cpu.best_target())
    monkeypatch.undo()
    x = torch.randn(512, 512)
    want = quartet.quantize(x, backend="cpu").blocks.numpy()
    monkeypatch.setattr(quartet, "_load", lambda on, device: library)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)

    def threads_after_a_call():
        assert (quartet.quantize(x, backend="cpu").blocks.numpy() == want).all()
        return set(os.listdir("/proc/self/task"))

    before, after = set(os.listdir("/proc/self/task")), threads_after_a_call()
    assert len(after - before) == 2 and all(threads_after_a_call() <= after for _ in range(50))
    child = multiprocessing.get_context("fork").Process(target=threads_after_a_call)
    child.start()
    child.join(30)
    assert child.exitcode == 0


def test_what_is_saved_for_the_backward_pass_stays_packed():
    x, w, _ = spec.operands(256, 128, 384)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        quartet.linear(x.requires_grad_(), w.requires_grad_(), backend="cpu")
    assert sum(t.untyped_storage().nbytes() for t in saved) * 8 == (x.numel() + w.numel()) * (4 + 8 / 32 + 1)
