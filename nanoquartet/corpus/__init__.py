"""Text to token files, and token files to batches.

A source is a list of files, and a file yields pieces of text. Their tokens are appended to a token folder.

    loading.py              whatever --data names, as a Corpus: start here
    sources.py, hub.py      which files a source has; selection.py chooses those that are its text
    files.py                a file's bytes and characters, through compression and archives
    formats.py              a file's documents; json_rows.py and csv_rows.py are two of its formats
    columns.py              which column of a row is its text; fields.py reads the others, for eval_fewshot.py
    tokenizers.py           text to ids, and back; marks.py finds the tokens that start and end a text
    prepare.py              finds or makes a token folder; writing.py fills it, from the stretches of spread.py
    folder.py, foreign.py   our token files, and those of nanoGPT, llm.c, NumPy and Megatron
    tokens.py, order.py     token files as one array, and which windows of it a step gets
"""

from nanoquartet.corpus.loading import load
from nanoquartet.corpus.order import windows
from nanoquartet.corpus.tokenizers import Tokenizer, load_tokenizer
from nanoquartet.corpus.tokens import Corpus, Tokens

__all__ = ["Corpus", "Tokenizer", "Tokens", "load", "load_tokenizer", "windows"]
