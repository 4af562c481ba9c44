"""Post-training quantization."""

import copy
from dataclasses import replace

import pytest
import torch

import quartet
from experiments import ptq
from experiments.common.runs import read_run
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder")
RTN = quartet.QUANTIZERS["rtn"]


@pytest.mark.parametrize("changes", [{}, {"tied": True}, {"n_kv_head": 1}])
def test_rotation_changes_every_matrix_but_not_the_logits(random_llama, changes):
    random_llama = type(random_llama)(replace(random_llama.config, **changes), torch.nn.Linear)
    for parameter in random_llama.parameters():
        torch.nn.init.normal_(parameter, mean=float(parameter.ndim == 1), std=0.2)
    tokens, rotated = torch.randint(50, (2, 16)), copy.deepcopy(random_llama)
    ptq.rotate(rotated)
    torch.testing.assert_close(rotated(tokens), random_llama(tokens), rtol=0, atol=1e-4)
    before = random_llama.state_dict()
    assert not any(torch.allclose(weight, before[name], atol=0.01) for name, weight in rotated.state_dict().items())


def test_gptq_is_rounding_for_white_inputs_and_better_for_correlated_ones():
    w, x = torch.randn(16, 96), torch.randn(512, 24) @ torch.randn(24, 96) + 0.3 * torch.randn(512, 96)
    rounded, calibrated = ptq.round_groups(w, RTN), ptq.gptq(w, x.T @ x, RTN)
    torch.testing.assert_close(ptq.gptq(w, torch.eye(96), RTN), rounded)
    assert (x @ (calibrated - w).T).norm() < 0.6 * (x @ (rounded - w).T).norm()
    assert all(len(group.abs().unique()) <= 8 for group in calibrated.view(-1, 32))


def test_ptq_quantizes_weights_and_activations(random_llama):
    windows, seen = torch.randint(50, (4, 17)), []
    ptq.rotate(random_llama)
    ptq.quantize(random_llama, RTN, [windows])
    for layer in ptq._layers(random_llama.blocks):
        layer.register_forward_hook(lambda layer, inputs, _: seen.extend([layer.weight, inputs[0]]))
    random_llama(windows)
    assert len(seen) == 16
    assert all(len(group.abs().unique()) <= 8 for tensor in seen for group in tensor.reshape(-1, 32)[:50])


def test_ptq_measures_on_the_trainers_validation_text(swept, capsys):
    bf16, trained = swept / "bf16-1x32-0.02x-seed0", swept / "quartet-1x32-0.02x-seed0"
    ptq.main([f"--ckpt={bf16}", f"--quartet={trained}", "--calibration=4", "--device=cpu"])
    rows = table(capsys)
    for name, folder in (("unquantized", bf16), ("trained with quartet", trained)):
        assert float(rows[name][0]) == pytest.approx(read_run(folder).result.val_loss, abs=1e-3)
    with pytest.raises(SystemExit, match="--fwd bf16"):
        ptq.main([f"--ckpt={trained}"])
