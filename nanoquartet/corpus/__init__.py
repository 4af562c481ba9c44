"""Text to token files, and token files to batches.

A source is a list of shards, and a shard yields pieces of text. Their tokens are appended to a token folder.

    sources.py, hub.py      which files or Hub shards a source has
    selection.py            which of its files are text, and which are skipped
    files.py                a file's bytes and characters, through compression and archives
    formats.py              a file's documents; json_rows.py and csv_rows.py are two of its formats
    columns.py              which column of a row is its text; fields.py reads the others, for eval_fewshot.py
    tokenizers.py           text to ids, and back
    marks.py                which tokens start and end a text, by a model's own files
    prepare.py, folder.py   find or make a token folder; its format
    writing.py, spread.py   fill it, from all over the source
    foreign.py              the token files of nanoGPT, llm.c, NumPy and Megatron
    loading.py, tokens.py   any of these as a Corpus
    order.py                which windows a step gets
"""

from nanoquartet.corpus.loading import load
from nanoquartet.corpus.order import windows
from nanoquartet.corpus.tokenizers import Tokenizer, load_tokenizer
from nanoquartet.corpus.tokens import Corpus, Tokens

__all__ = ["Corpus", "Tokenizer", "Tokens", "load", "load_tokenizer", "windows"]
