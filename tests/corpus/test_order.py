"""The order of the windows."""

import numpy as np
import pytest
import torch

from corpora import nanogpt
from quartet import data
from quartet.data import DataError

pytestmark = pytest.mark.usefixtures("isolated")


@pytest.mark.parametrize("n", [1, 2, 3, 16, 17, 255, 1000])
def test_a_pass_has_every_window_once(n):
    tokens = np.arange(4 * n + 3)
    batch = data.windows(tokens, 4, 0, 2 * n, seed=1)
    assert batch.dtype == torch.int64 and batch.shape == (2 * n, 5) and (batch.diff() == 1).all()
    first, second = batch[:, 0].view(2, n).tolist()
    assert sorted(first) == sorted(second) == list(range(0, 4 * n, 4))
    assert n < 16 or sorted(first) != first != second


def test_windows_depend_on_the_seed_and_their_number_alone():
    tokens = np.arange(10_001)
    whole = data.windows(tokens, 10, 990, 24, seed=3)
    assert torch.equal(whole, torch.cat([data.windows(tokens, 10, 990 + 6 * rank, 6, seed=3) for rank in range(4)]))
    assert not torch.equal(whole, data.windows(tokens, 10, 990, 24, seed=4))
    assert data.windows(tokens, 10, 0, 4, seed=0)[:, 0].tolist() == [
        7460,
        4010,
        450,
        5140,
    ]  # or stored runs resume on other data


def test_700_billion_tokens_are_sampled_evenly():
    class Positions:
        def __len__(self):
            return 700 * 10**9

        def __getitem__(self, span):
            return np.arange(span.start, span.stop)

    starts = data.windows(Positions(), 512, 10**9, 4000, seed=0)[:, 0].numpy()
    assert len(set(starts)) == 4000
    assert np.abs(np.bincount(starts // (70 * 10**9), minlength=10) - 400).max() < 80  # four standard deviations
    assert abs(np.corrcoef(starts[1:], starts[:-1])[0, 1]) < 0.065  # likewise


def test_a_split_too_short_for_one_window(tmp_path):
    corpus = data.load(nanogpt(tmp_path, range(9), range(8)), None, None)
    assert data.windows(corpus.train, 8, 0, 1, 0).tolist() == [list(range(9))]
    with pytest.raises(DataError, match="validation split is too short: 8 tokens.*needs 9.*--seq-len"):
        data.windows(corpus.val, 8, 0, 1, 0)


def test_token_files_give_the_windows_of_an_array_also_across_shards(tmp_path):
    ids = np.arange(1000, dtype="<u2")
    for index, shard in enumerate(np.split(ids, [3, 5, 400])):
        np.save(tmp_path / f"train_{index}.npy", shard)
    np.save(tmp_path / "val.npy", ids)
    tokens = data.load(str(tmp_path), None, None).train
    for count in 0, 300:
        assert torch.equal(data.windows(tokens, 8, 100, count, 1), data.windows(ids, 8, 100, count, 1))
    assert tokens[-998:9:2].tolist() == [2, 4, 6, 8] and tokens[9:2].tolist() == []


def test_a_pass_is_hashed_once_and_not_at_each_step(monkeypatch):
    tokens = np.arange(10_001)
    data.windows(tokens, 10, 0, 1, seed=5)
    monkeypatch.delattr("hashlib.blake2s")
    assert len(data.windows(tokens, 10, 1, 999, seed=5)) == 999
