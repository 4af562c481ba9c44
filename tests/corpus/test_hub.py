"""Datasets from the Hub, which a server on loopback plays."""

import socket

import datasets
import huggingface_hub
import pyarrow
import pyarrow.parquet
import pytest
import tiktoken

from corpora import joined, publish, route_through, rows, text_of
from quartet import data
from quartet.data import DataError

pytestmark = pytest.mark.usefixtures("isolated")


def test_c4_streams_only_what_it_needs_from_one_commit_and_then_needs_no_network(hub, c4, gpt2):
    def tokens(shards):
        return [i for shard in shards for row in shard for i in gpt2.encode_ordinary(row["text"]) + [gpt2.eot_token]]

    def shards_read():
        return {name[12:17] for method, route, _, name in hub.requests if route == "resolve" and "train" in name}

    corpus = data.load("c4", "gpt2", 100)
    assert corpus.val[:].tolist() == tokens(c4[3:]) and corpus.train[:].tolist() == tokens(c4[:3])[:100]
    assert shards_read() == {"00000"}
    data.load("c4", "gpt2", len(tokens(c4[:1])) + 100)
    first_commit, hub.sha = hub.sha, "f" * 40
    hub.requests.clear()
    assert data.load("c4", "gpt2", None).train[:].tolist() == tokens(c4[:3])
    assert "00002" in shards_read()
    assert {commit for _, _, commit, name in hub.requests if "train" in name} == {first_commit}
    hub.requests.clear()
    tiktoken.registry.ENCODINGS.clear()
    assert len(data.load("allenai/c4:en", "gpt2", 10**9).train) == len(tokens(c4[:3])) and not hub.requests


def test_a_hub_dataset_in_parquet_with_no_validation_split(hub):
    records = rows(100)
    publish(hub, "someone/stories", "default", {"train": "*.parquet"})
    for index in range(2):
        table = pyarrow.Table.from_pylist(records[50 * index : 50 * index + 50])
        pyarrow.parquet.write_table(table, hub.root / f"someone/stories/{index}.parquet")
    corpus = data.load("someone/stories", None, None)
    assert text_of(corpus.val) + text_of(corpus.train) == joined(records)
    with pytest.raises(DataError, match="cannot load someone/else from the Hugging Face Hub.*Check the name"):
        data.load("someone/else", None, None)


def test_a_broken_download_continues_from_its_shard(hub, c4):
    shard = hub.root / "allenai/c4/en/c4-train.00002-of-00003.json.gz"
    whole = shard.read_bytes()
    data.load("c4", None, len(joined(c4[0])) // 2)
    shard.write_bytes(bytes(len(whole)))
    with pytest.raises(DataError, match="train shard 2: reading stopped.*again to continue"):
        data.load("c4", None, None)
    shard.write_bytes(whole)
    assert text_of(data.load("c4", None, None).train) == joined(sum(c4[:3], []))


@pytest.mark.parametrize("network", ["refusing", "silent", "offline mode"])
def test_no_network_is_one_line_with_a_remedy(monkeypatch, network):
    monkeypatch.setattr("nanoquartet.corpus.hub.NETWORK_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        if network == "silent":
            route_through(monkeypatch, silent)
        for settings in (datasets.config, huggingface_hub.constants):
            monkeypatch.setattr(settings, "HF_HUB_OFFLINE", network == "offline mode")
        with pytest.raises(DataError, match="^cannot load allenai/c4 from the Hugging Face Hub.*pass their path.$"):
            data.load("c4", None, 1000)
        for _ in range(2):  # the second try must not wait for the first one's download
            with pytest.raises(DataError, match="^cannot download tiktoken's gpt2.*TIKTOKEN_CACHE_DIR.*bytes.$"):
                data.load("c4", "gpt2", 1000)
        silent.settimeout(30)
        while network == "silent" and not tiktoken.registry._lock.acquire(timeout=0.5):
            silent.accept()[0].close()  # hang up on the stalled download, so that it does not outlive the proxy
