"""A PTX interpreter that runs mxfp4.cu without a GPU, and checks it as it goes. See docs/kernels.md.

    with ptxsim.gpu("sm_100a") as gpu:
        quartet.linear(x, w, backend="cuda")   # CPU tensors, forward and backward
    gpu.launches                               # one entry a launch

It is written from NVIDIA's PTX ISA, and knows nothing of this project's kernels.
"""

from .driver import gpu, run
from .graph import Graph
from .machine import Launch
from .parser import Fault

__all__ = ["Fault", "Graph", "Launch", "gpu", "run"]
