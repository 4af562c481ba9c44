"""What the tests of the experiments share: a sweep of a few steps, and a way to read a printed table."""

import pytest
import torch

from quartet import data
from quartet.model import Config, Llama


@pytest.fixture
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def sweep_flags(tmp_path_factory):
    """Of a sweep whose runs take 9 steps."""
    folder = tmp_path_factory.mktemp("text")
    (folder / "text.txt").write_text(" ".join(str(n * n) for n in range(2000)))
    data.main([f"--data={folder / 'text.txt'}", f"--out={folder / 'tokens'}"])
    common = "--sizes 1x32 --ratios 0.02 --batch-size 2 --seq-len 32 --backend reference --device cpu --dtype float32"
    return [f"--data={folder / 'tokens'}", *common.split()]


@pytest.fixture(scope="session")
def swept(sweep_flags, tmp_path_factory):
    from experiments import sweep  # not above: every test loads this file, and few need scipy or matplotlib

    out = tmp_path_factory.mktemp("sweep")
    sweep.main([*sweep_flags, "--seeds", "0", "1", f"--out={out}", f"--figure={out / 'sweep.png'}"])
    return out


@pytest.fixture
def random_llama():
    result = Llama(Config(n_layer=2, n_embd=96, n_head=4, seq_len=16, vocab_size=50), torch.nn.Linear)
    for name, p in result.named_parameters():
        torch.nn.init.normal_(p, *((1, 0.5) if "norm" in name else (0, 0.1)))
    return result


@pytest.fixture
def drawn(monkeypatch):
    """The pictures, in place of their files."""
    from experiments.common import figures

    pictures = []
    monkeypatch.setattr(figures, "save", lambda picture, path: pictures.append(picture))
    return pictures


def table(capsys):
    """The printed rows, by their first cell."""
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: row[1:] for row in rows}
