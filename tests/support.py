"""What several test files share."""

import importlib
import os
import shutil
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent


def missing(what):
    """Skip on a laptop that lacks a Linux-only or system package. CI installs them all, so there it is a failure."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is missing, and CI must run every test")
    pytest.skip(f"{what} is not installed", allow_module_level=True)


def need(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        missing(module)


def from_the_hub(name, *files):
    """The folder of a publisher's own model. CI must reach it."""
    from huggingface_hub import hf_hub_download

    try:
        return [Path(hf_hub_download(name, file)).parent for file in files][0]
    except OSError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"the Hub cannot be reached ({error})")


def need_program(name):
    return shutil.which(name) or missing(name)


def need_header(name):
    if not any(Path(folder, name).exists() for folder in ("/usr/include", "/usr/local/include")):
        missing(name)


def error(estimate, exact):
    return ((estimate - exact).norm() / exact.norm()).item()


def run(layer, x, dy):
    """y, dx and dw."""
    x = x.clone().requires_grad_()
    y = layer(x)
    return y.detach(), *torch.autograd.grad(y, (x, layer.weight), dy)
