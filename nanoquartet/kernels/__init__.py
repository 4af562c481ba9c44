"""What runs a step of quartet.py in mxfp4.cu or mxfp4.cpp.

packed.py           the 4-bit layout that both kernel files read and write
ops.py              the steps on packed matrices, as torch ops
twins.py            when one of those stands in for quartet.py's step. digests.py tells whether that has been edited
backends.py         which kernels run, or whether the reference does. check.py tries them first
cpu.py, cxx.py      launch and compile mxfp4.cpp
cuda.py, nvrtc.py   launch and compile mxfp4.cu, whose GEMM schedule.py cuts into jobs
saving.py           what the backward pass gets from the forward pass
full_precision.py   the reference's own matrix product. padding.py has its rule for a nearly empty group
"""

from nanoquartet.kernels.backends import BACKENDS, choose, describe
from nanoquartet.kernels.ops import draw_signs, gemm, quantize, quantize_both, refuse_torch_func, requantize
from nanoquartet.kernels.packed import Packed
from nanoquartet.kernels.padding import mind_padding
from nanoquartet.kernels.saving import once_differentiable, save, saved
from nanoquartet.kernels.twins import edits, refresh, twin, watch
