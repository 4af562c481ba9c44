"""What users are told about transformers: how to load an export, which is also its model card, and how to train."""

from nanoquartet.records import RunConfig

TRAINER = "Train it with transformers' Trainer after quartet.convert(model), as in docs/models.md."

_LOAD = """    model = transformers.AutoModelForCausalLM.from_pretrained(FOLDER)
    tokenizer = transformers.AutoTokenizer.from_pretrained(FOLDER)"""

FP_QUANT = """These are 4-bit weights in FP-Quant's layout, for transformers on a Blackwell GPU.
It also needs the packages fp_quant and qutlass. Current releases of vLLM no longer read this format.

    model = transformers.AutoModelForCausalLM.from_pretrained(FOLDER, device_map="cuda")

This exporter has been checked against FP-Quant's code on a CPU only."""


def whole_weights(run: RunConfig, unquantized: list[str]) -> str:
    if run["linear"]:
        warning = f"It was trained with the layer {run['linear']}, which transformers lacks: results will differ."
        return f"{warning}\n\n{_LOAD}"
    if run["fwd"] == "bf16":
        return f"Its forward pass was not quantized, so it needs nothing but transformers.\n\n{_LOAD}"
    convert = f"    quartet.convert(model, skip={unquantized}, fwd={run['fwd']!r})"
    warning = (
        "Keep the last line. The weights were trained to be quantized, and the model is worse without it.\n"
        "Score it both ways to see by how much. lm-eval and vLLM run the folder unquantized."
    )
    return f"{_LOAD}\n{convert}\n\n{warning}"
