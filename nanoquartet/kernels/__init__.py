"""What quartet.py calls to run a step of the algorithm in mxfp4.cu or mxfp4.cpp.

packed.py           the 4-bit layout that both kernel files read and write
ops.py              the steps, as torch ops
backends.py         which kernels run, or whether the reference does
agreement.py        in which steps the kernels compute what quartet.py does. probe.py tries, and edits.py says when
cpu.py, cxx.py      launch and compile mxfp4.cpp
cuda.py, nvrtc.py   launch and compile mxfp4.cu; check.py tries its GEMM, and schedule.py cuts that into jobs
full_precision.py   the reference's own matrix product
"""

from nanoquartet.kernels.agreement import has, takes
from nanoquartet.kernels.backends import BACKENDS, choose, describe
from nanoquartet.kernels.ops import draw_signs, gemm, quantize, quantize_both, refuse_torch_func, requantize
from nanoquartet.kernels.packed import Packed
from nanoquartet.kernels.probe import Source
