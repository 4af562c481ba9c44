"""Small corpora, small Llamas, and a Hub on loopback. Heavy libraries are imported where they are used."""

import gzip
import hashlib
import json
import random
import shutil
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import torch

from quartet import data
from support import from_the_hub

WORDS = ["the", "quick", "fox", "naïve", "café", "jumps,", "over.\n", "42", "it's", " dog\n\n", "<|endoftext|>"]


def prose(words, seed=0):
    return " ".join(random.Random(seed).choices(WORDS, k=words)) + "\n"


def rows(count, seed=0):
    return [{"text": f"{i} {prose(20, seed + i)}", "url": f"page/{i}"} for i in range(count)]


def jsonl(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    content = content.encode() if isinstance(content, str) else content
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return str(path)


def text_of(tokens):
    return bytes(tokens[:].tolist()).decode()


def joined(records):
    return "".join(record["text"] for record in records)


def ids_of(corpus):
    return corpus.val[:].tolist() + corpus.train[:].tolist()


def prepare(source, out, *flags):
    data.main(["--data", str(source), "--out", str(out), *map(str, flags)])
    return data.load(str(out), None, None)


def route_through(monkeypatch, listener):
    import huggingface_hub

    for name in ("http_proxy", "https_proxy", "all_proxy", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{listener.getsockname()[1]}")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "127.0.0.1")
    huggingface_hub.close_session()


@pytest.fixture
def isolated(tmp_path, monkeypatch):
    """Empty caches, no login, and no network: every request goes to a proxy port that refuses it."""
    import datasets
    import huggingface_hub
    import tiktoken

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QUARTET_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("TIKTOKEN_CACHE_DIR", str(tmp_path / "tiktoken"))
    monkeypatch.setattr(tiktoken.registry, "ENCODINGS", {})
    monkeypatch.setattr(tiktoken.registry, "_lock", threading.RLock())  # a test may leave a download stalled
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "datasets")
    monkeypatch.setattr(datasets.config, "DOWNLOADED_DATASETS_PATH", tmp_path / "downloads")
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub-cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
    for settings in (datasets.config, huggingface_hub.constants):
        monkeypatch.setattr(settings, "HF_HUB_OFFLINE", False)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        route_through(monkeypatch, closed)
        yield
    huggingface_hub.close_session()


@pytest.fixture(scope="session")
def gpt2_encoding(tmp_path_factory):
    """tiktoken's own gpt2, built from a cache that holds the same two files from the Hub."""
    import tiktoken

    cache = tmp_path_factory.mktemp("tiktoken")
    vocabulary = from_the_hub("openai-community/gpt2", "merges.txt", "vocab.json")
    for name, theirs in {"vocab.bpe": "merges.txt", "encoder.json": "vocab.json"}.items():
        url = f"https://openaipublic.blob.core.windows.net/gpt-2/encodings/main/{name}"
        shutil.copy(vocabulary / theirs, cache / hashlib.sha1(url.encode()).hexdigest())
    with pytest.MonkeyPatch.context() as patch, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        route_through(patch, closed)
        patch.setenv("TIKTOKEN_CACHE_DIR", str(cache))
        patch.setattr(tiktoken.registry, "ENCODINGS", {})
        return tiktoken.get_encoding("gpt2")


@pytest.fixture
def gpt2(isolated, gpt2_encoding):
    import tiktoken

    tiktoken.registry.ENCODINGS["gpt2"] = gpt2_encoding
    return gpt2_encoding


class HubHandler(BaseHTTPRequestHandler):
    """The few routes of the Hub that `datasets` uses, over the folders root/OWNER/NAME."""

    def do_GET(self):
        url = urlsplit(self.path)
        parts = unquote(url.path).strip("/").split("/")
        if len(parts) < 3:
            return self.reply(404, b"")
        owner, name, route, *rest = parts[{"api": 2, "datasets": 1}.get(parts[0], 0) :] + [""]
        repo, inside = self.server.root / owner / name, "/".join(rest[1:-1])
        self.server.requests.append((self.command, route, rest[0] if rest else "", inside))

        def entry(path):
            kind = "directory" if path.is_dir() else "file"
            return {"type": kind, "path": path.relative_to(repo).as_posix(), "size": path.stat().st_size, "oid": "0"}

        if not repo.is_dir():
            self.reply(404, b"", "RepoNotFound")
        elif route in ("", "revision"):
            info = {"id": f"{owner}/{name}", "sha": rest[0] if rest else self.server.sha}
            if parts[1] == "models":
                info |= {"sha": self.server.sha, "siblings": [{"rfilename": path.name} for path in repo.iterdir()]}
            self.reply(200, json.dumps(info).encode())
        elif route == "paths-info":
            body = unquote(self.rfile.read(int(self.headers["Content-Length"])).decode())
            paths = [repo / field[6:] for field in body.split("&") if field.startswith("paths=")]
            self.reply(200, json.dumps([entry(path) for path in paths if path.exists()]).encode())
        elif not (repo / inside).exists():
            self.reply(404, b"", "EntryNotFound")
        elif route == "tree":
            paths = (repo / inside).glob("**/*" if "recursive=true" in url.query.lower() else "*")
            self.reply(200, json.dumps([entry(path) for path in sorted(paths)]).encode())
        elif span := self.headers["Range"]:
            first, last = span.removeprefix("bytes=").split("-")
            self.reply(206, (repo / inside).read_bytes()[int(first) : int(last) + 1 if last else None])
        else:
            self.reply(200, (repo / inside).read_bytes())

    do_HEAD = do_POST = do_GET

    def reply(self, status, body, error=""):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", hashlib.sha1(body).hexdigest())
        self.send_header("X-Repo-Commit", self.server.sha)
        self.send_header("X-Error-Code", error)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture
def hub(isolated, tmp_path, monkeypatch):
    import datasets
    import huggingface_hub

    server = ThreadingHTTPServer(("127.0.0.1", 0), HubHandler)
    server.root, server.requests = tmp_path / "hub", []
    server.sha = hashlib.sha1(bytes(tmp_path)).hexdigest()
    url = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setattr(datasets.config, "HF_ENDPOINT", url)
    monkeypatch.setattr(huggingface_hub.constants, "ENDPOINT", url)
    monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", url)
    template = url + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(huggingface_hub.constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    huggingface_hub.HfFileSystem.clear_instance_cache()
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def publish(hub, name, config, patterns):
    """The dataset card that tells `datasets` which files make each split."""
    files = [{"split": split, "path": pattern} for split, pattern in patterns.items()]
    card = json.dumps({"configs": [{"config_name": config, "data_files": files}]})
    write(hub.root / name / "README.md", f"---\n{card}\n---\n")


@pytest.fixture
def c4(hub):
    """Three training shards and a validation shard, under C4's names."""
    shards = [rows(40, seed) for seed in (0, 100, 200, 300)]
    for index in range(3):
        write(hub.root / f"allenai/c4/en/c4-train.{index:05}-of-00003.json.gz", jsonl(shards[index]))
    write(hub.root / "allenai/c4/en/c4-validation.00000-of-00001.json.gz", jsonl(shards[3]))
    publish(hub, "allenai/c4", "en", {split: f"en/c4-{split}.*.json.gz" for split in ("train", "validation")})
    return shards


def word_tokenizer(path, size):
    """A tokenizer.json whose words are w0, w1, ..., set up to truncate, pad and add a start token."""
    import tokenizers

    words = tokenizers.models.WordLevel(
        {"<unk>": 0, "<s>": 1, "</s>": 2} | {f"w{i}": i for i in range(3, size)}, "<unk>"
    )
    tokenizer = tokenizers.Tokenizer(words)
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer.add_special_tokens(["<s>", "</s>"])
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
    tokenizer.enable_truncation(8)
    tokenizer.enable_padding(length=8)
    tokenizer.save(str(path))
    return str(path)


def nanogpt(folder, train, val):
    write(folder / "train.bin", np.array(train, "<u2").tobytes())
    write(folder / "val.bin", np.array(val, "<u2").tobytes())
    return str(folder)


def save_llama(folder, shard="1GB", dtype=torch.float32, **settings):
    """With weights large enough that positions, heads and norms all matter, and more rows than its tokenizer has."""
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    sizes = dict(num_hidden_layers=2, hidden_size=64, num_attention_heads=4, num_key_value_heads=2, vocab_size=101)
    unusual = dict(intermediate_size=96, rms_norm_eps=1e-2, rope_theta=50.0)
    model = LlamaForCausalLM(LlamaConfig(**sizes | unusual | settings))
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, mean=float(parameter.ndim == 1), std=0.2)
    model.to(dtype).save_pretrained(folder, max_shard_size=shard)
    word_tokenizer(f"{folder}/tokenizer.json", 90)
    return LlamaForCausalLM.from_pretrained(folder, dtype=torch.float32, local_files_only=True)


def short_run(out, flags=""):
    """Two steps of a very small model, or of the one in --init-from."""
    from quartet import train

    if not Path("text.txt").exists():
        write(Path("text.txt"), prose(2000))
    shape = "" if "--init-from" in flags else "--n-layer 1 --n-embd 64 --n-head 2"
    brief = "--steps 2 --seq-len 32 --batch-size 2 --val-batches 1 --sample-tokens 0"
    machine = "--device cpu --dtype float32 --backend reference"
    train.main(f"--out {out} --data text.txt {shape} {brief} {machine} {flags}".split())
