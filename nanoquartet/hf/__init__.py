"""Models in Hugging Face's format, in and out. It takes the `hf` extra.

llama.py       a Llama's sizes and weights, under our names and under transformers'
plain.py       the Llama that transformers runs, to hold an export against
reading.py     a model from a folder or the Hub; gguf.py makes such a folder from a GGUF file
writing.py     a new folder, whole or not at all
tokenizer.py   our tokenizers as a tokenizer.json
fp_quant.py    4-bit weights in the layout of FP-Quant
"""

import importlib
from types import ModuleType

from nanoquartet.errors import UserError


def extra(module: str, packages: str = '".[hf]" in the checkout') -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(f"this needs a package that is missing ({error}). Run pip install {packages}.") from error
