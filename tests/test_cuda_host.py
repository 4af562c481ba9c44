"""The code that launches mxfp4.cu: the driver, the schedule and CUDA graphs."""

import ctypes
import functools
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import ptxsim
import quartet
from cuda_support import NATIVE, REAL, assert_same_sums, normal
from quartet import schedule
from support import need

driver = need("cuda.bindings.driver")

# ---- The driver


@pytest.mark.parametrize("arch", [*NATIVE, "sm_90"])
def test_a_layer_takes_3_launches_and_5_and_reads_nothing_back(arch, monkeypatch):
    x, w = normal(8, 32).requires_grad_(), normal(32, 32).requires_grad_()
    for read_back in ("item", "tolist", "cpu", "numpy", "__bool__"):
        monkeypatch.setattr(torch.Tensor, read_back, lambda *_: pytest.fail("this would wait for the GPU"))
    with ptxsim.gpu(arch) as gpu:
        gpu.blocks = lambda count: []
        y = quartet.linear(x, w, bwd="sr", backend="cuda")
        assert len(gpu.launches) == 3
        y.sum().backward()
        assert len(gpu.launches) == 3 + 5
        monkeypatch.undo()
        assert ("native" if arch in NATIVE else "BF16 copies") in quartet.describe(backend="cuda")


def test_each_launch_binds_its_devices_context_and_takes_the_current_stream():
    with ptxsim.gpu("sm_120a") as gpu, ThreadPoolExecutor(1) as other_thread:
        gpu.blocks = lambda count: []
        arguments = normal(1, 32), 0, 1, 32, 2, 1.0, 32, *[None] * 8
        for index, gpu.stream in [(0, 7), (1, 8), (0, 9)]:
            quantize = functools.partial(quartet._load("sm_120a", torch.device("cuda", index)).quantize, *arguments)
            quantize()
            other_thread.submit(quantize).result()
        assert gpu.thread.contexts == []
    assert [(launch.device, launch.stream) for launch in gpu.launches[1::2]] == [(0, 7), (1, 8), (0, 9)]
    assert gpu.modules == [0, 1]


def test_the_driver_stand_in_refuses_what_the_driver_would():
    def launch(*arguments, shared=0, stream=0x5EA):
        pointers = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        driver.cuLaunchKernel(gemm, 1, 1, 1, 32, 1, 1, shared, stream, ctypes.addressof(pointers), 0)

    opt_in = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
    with ptxsim.gpu("sm_120a"):
        image = quartet.cubin("sm_120a").read_bytes()
        with pytest.raises(ptxsim.Fault, match="no context is bound"):
            driver.cuModuleLoadData(image)
        contexts = [driver.cuDevicePrimaryCtxRetain(device)[1] for device in (0, 1)]
        driver.cuCtxPushCurrent(contexts[0])
        gemm = driver.cuModuleGetFunction(driver.cuModuleLoadData(image)[1], b"gemm")[1]
        for message, call in {
            "does not load on sm_120a": lambda: driver.cuModuleLoadData(quartet.cubin("sm_100a").read_bytes()),
            "allows a block 101376": lambda: driver.cuFuncSetAttribute(gemm, opt_in, 101_377),
            "49152 are allowed": lambda: launch(shared=49_153),
            "current stream": lambda: launch(stream=0),
            r"was given \[4\]": lambda: launch(ctypes.c_int32(0)),
            "in device 1's context": lambda: (driver.cuCtxPushCurrent(contexts[1]), launch()),
        }.items():
            with pytest.raises(ptxsim.Fault, match=message):
                call()


def test_the_simulator_sees_a_tensors_bounds_and_what_is_unwritten():
    with ptxsim.gpu("sm_100a"):
        with pytest.raises(ptxsim.Fault, match="read of unwritten global memory"):
            quartet.quantize(torch.empty(8, 32), backend="cuda")
        with pytest.raises(ptxsim.Fault, match="out of bounds: global memory"):
            quartet._quantize_op(normal(9, 32)[:8], 9, 32, 2, "sm_100a", [True, False], 1.0, 32, None, None)


# ---- The schedule

B200, SPARK = (148, 126 * 2**20, 2), (48, 24 * 2**20, 1)  # SMs, bytes of L2, and blocks in a team


@pytest.mark.parametrize("machine", [B200, SPARK])
@pytest.mark.parametrize("n, k", [(22_016, 4096), (4096, 8192), (640, 1920)])
def test_a_band_of_b_fits_in_a_quarter_of_l2(machine, n, k):
    (_, splits, band), (_, l2_bytes, team) = schedule(262_144, n, k, *machine), machine
    column_bytes = team * k // 128 * 8704
    assert splits == 1 and band * column_bytes <= l2_bytes / 4
    assert band == math.ceil(n / 128 / team) or 2 * band * column_bytes > l2_bytes / 4


@pytest.mark.parametrize("machine, band", [(B200, 8), (SPARK, 6)])
def test_jobs_with_a_long_k_run_as_a_square(machine, band):
    assert schedule(22_016, 4096, 262_144, *machine)[2] == band


@pytest.mark.parametrize("m, n", [(1920, 640), (640, 640), (3584, 640), (640, 1792), (4096, 4096)])
def test_a_weight_gradient_fills_the_gpu(m, n):
    jobs = schedule(m, n, 262_144, *B200)[0]
    assert jobs / (74 * math.ceil(jobs / 74)) > 0.9


# ---- CUDA graphs


@pytest.mark.parametrize("arch, bwd", [("sm_100a", "sr"), ("sm_120a", "rtn"), ("sm_90", "rtn")])
def test_a_captured_layer_reads_new_inputs_and_draws_new_signs_at_each_replay(arch, bwd):
    x, w, dy = torch.zeros(8, 32, requires_grad=True), normal(32, 32).requires_grad_(), normal(8, 32)

    def step():
        y = quartet.linear(x, w, bwd=bwd, backend="cuda")
        return y, *torch.autograd.grad(y, (x, w), dy)

    with ptxsim.gpu(arch) as gpu:
        with ptxsim.Graph(gpu) as graph:
            results = step()
        assert gpu.launches == []
        x.data.copy_(normal(8, 32, seed=1))
        replays = []
        for seed in range(2):
            torch.manual_seed(seed)
            graph.replay()
            replays.append([result.clone() for result in results])
    torch.manual_seed(1)
    y = quartet.linear(x, w, bwd=bwd, backend="cpu")
    for got, want in zip(replays[1], (y, *torch.autograd.grad(y, (x, w), dy))):
        assert_same_sums(got, want)
    assert [torch.equal(*pair) for pair in zip(*replays)] == [True, False, False]


def test_a_capture_refuses_to_wait_for_the_gpu():
    with ptxsim.gpu("sm_100a") as gpu, ptxsim.Graph(gpu), pytest.raises(ptxsim.Fault, match="waits for the GPU"):
        torch.ones(1).item()


@pytest.mark.skipif(not REAL, reason="needs a GPU that the kernels run on")
def test_a_real_graph_draws_new_signs_at_each_replay():
    x, w = (normal(256, 256, seed=seed).cuda().requires_grad_() for seed in range(2))
    graphed = torch.cuda.make_graphed_callables(functools.partial(quartet.linear, backend="cuda"), (x, w))
    first, second = (torch.autograd.grad(graphed(x, w).square().sum(), w)[0].clone() for _ in range(2))
    assert 0 < (first - second).norm() < 0.5 * first.norm()
