"""What a user is told when torch cannot use the machine's NVIDIA card."""

from unittest import mock

import pytest
import torch

from nanoquartet import devices
from nanoquartet.errors import UserError, say_once

OLD = "The NVIDIA driver on your system is too old (found version 12020). Please update it"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def set_up(pci=("0x10de", "0x030200"), driver="535.54", cuda=None, error=OLD):
        (tmp_path / "0000:01:00.0").mkdir()
        for name, value in zip(("vendor", "class"), pci):
            (tmp_path / "0000:01:00.0" / name).write_text(f"{value}\n")
        if driver:
            (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho {driver}\necho {driver}\n")
            (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setattr(torch.version, "cuda", cuda)
        monkeypatch.setattr(torch.cuda, "init", mock.Mock(side_effect=RuntimeError(error)))

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "_PCI", tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    say_once.cache_clear()
    return set_up


@pytest.mark.parametrize(
    "state, cause, remedy",
    [
        ({}, "built without CUDA", "Install a CUDA build"),
        ({"cuda": "13.0"}, "driver 535.54: The NVIDIA driver on your system is too old", "an older CUDA"),
        ({"cuda": "13.0", "error": "No CUDA GPUs are available"}, "No CUDA GPUs", "CUDA_VISIBLE_DEVICES"),
        ({"driver": None}, "no driver", "--gpus all"),
    ],
)
def test_an_idle_card_gets_one_line(machine, capsys, state, cause, remedy):
    machine(**state)
    assert devices.choose(None).type == devices.choose(None).type == "cpu"
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and remedy in line
    with pytest.raises(UserError, match=remedy):
        devices.choose("cuda:99")


@pytest.mark.parametrize("pci", [("0x8086", "0x030000"), ("0x10de", "0x060400")])
def test_another_makers_card_or_nvidias_bridge_gets_none(machine, capsys, pci):
    machine(pci, driver=None)
    devices.choose(None)
    assert capsys.readouterr().err == ""


def test_nothing_is_said_if_the_cpu_was_asked_for_or_on_other_ranks(machine, capsys, monkeypatch):
    machine()
    devices.choose("cpu")
    devices.choose(None, local_rank=1)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    devices.choose(None)
    assert capsys.readouterr().err == ""
