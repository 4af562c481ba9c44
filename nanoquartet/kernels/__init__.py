"""What runs a step of quartet.py in mxfp4.cu or mxfp4.cpp.

packed.py           the 4-bit layout that both kernel files read and write
ops.py              the kernels on packed matrices, as torch ops. around.py has those that serve a plain quantizer
steps.py            which of them a step's arguments get
twins.py            when that stands in for quartet.py's step. digests.py tells whether the step has been edited
backends.py         which kernels run, or whether the reference does. check.py tries them first
cpu.py, cxx.py      launch and compile mxfp4.cpp
cuda.py, nvrtc.py   launch and compile mxfp4.cu, whose GEMM schedule.py cuts into jobs
saving.py           what the backward pass gets from the forward pass
full_precision.py   the reference's own matrix product. grouping.py has its padding, and constants.py a GPU's H
"""

from nanoquartet.kernels.backends import BACKENDS, choose
from nanoquartet.kernels.constants import on_device
from nanoquartet.kernels.ops import coin_flips, gemm, quantize, quantize_both, refuse_torch_func, requantize
from nanoquartet.kernels.packed import Packed
from nanoquartet.kernels.saving import once_differentiable, save, saved
from nanoquartet.kernels.twins import Twins, edits
