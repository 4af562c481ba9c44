"""quartet.convert on other people's models: what it does not quantize, it names."""

import copy
import io
import warnings

import pytest
import torch
import transformers
from torch import nn

import quartet
from quartet.model import Config, Llama
from support import need

TOKENS = torch.arange(24).view(2, 12)
SIZES = dict(vocab_size=99, hidden_size=64, num_hidden_layers=1, num_attention_heads=2, pad_token_id=0)
LLAMA_LIKE = dict(intermediate_size=96, num_key_value_heads=2, head_dim=32)
EXPERTS = dict(LLAMA_LIKE, num_experts=16, num_local_experts=16, num_experts_per_tok=2, moe_intermediate_size=32)


def family(name, **settings):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(name, **SIZES | settings)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def complaint(model, **options):
    """The one warning of a conversion, or an empty text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert quartet.convert(model, **options) is model
    assert len(caught) <= 1 and all(warning.filename == __file__ for warning in caught)
    return "".join(str(warning.message) for warning in caught)


@pytest.fixture
def multiplied(monkeypatch):
    """The number of weights in each quantized product."""
    sizes, apply = [], quartet._Quartet.apply
    monkeypatch.setattr(quartet._Quartet, "apply", lambda x, w, *rest: sizes.append(w.numel()) or apply(x, w, *rest))
    return sizes


@pytest.mark.parametrize(
    "name, settings",
    [
        *((name, LLAMA_LIKE) for name in ("llama", "mistral", "qwen2", "qwen3", "gemma2", "phi3", "olmo2")),
        ("gpt2", {}),
        ("gptj", {"rotary_dim": 16}),
        ("opt", {"ffn_dim": 96, "word_embed_proj_dim": 64}),
        ("bloom", {}),
    ],
)
def test_every_matrix_of_a_dense_family_is_multiplied_in_4_bits(multiplied, name, settings):
    model = family(name, **settings)
    outside = [module.weight for module in model.modules() if isinstance(module, nn.Embedding)] + [model.lm_head.weight]
    matrices = [p for p in model.parameters() if p.ndim == 2 and not any(p is other for other in outside)]
    assert complaint(model) == ""
    model(TOKENS, labels=TOKENS).loss.backward()
    assert sum(multiplied) == sum(p.numel() for p in matrices) and all(p.grad.any() for p in matrices)


def test_gpt2_keeps_its_state_dict_and_computes_what_a_linear_layer_would():
    model = family("gpt2")
    before = copy.deepcopy(model.state_dict())
    quartet.convert(quartet.convert(model), fwd="quest-rms")
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)

    conv, twin = model.transformer.h[0].mlp.c_fc, quartet.QuartetLinear(64, 256, fwd="quest-rms")
    nn.init.normal_(conv.bias)
    twin.load_state_dict({"weight": conv.weight.T, "bias": conv.bias})
    x, results = torch.randn(2, 20, 64), []
    for layer in conv, twin:
        torch.manual_seed(1)
        results.append(layer(x))
        results[-1].square().sum().backward()
    assert torch.equal(*results) and torch.equal(conv.weight.grad.T, twin.weight.grad)

    torch.save(model, file := io.BytesIO())
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=False)(TOKENS).logits, model(TOKENS).logits)


def test_what_stays_unquantized_is_named_with_its_share():
    assert "100.0% in FalconLinear" in complaint(family("falcon"))
    experts, attention = 16 * 3 * 64 * 96, 4 * 64 * 64
    assert f"{experts / (experts + attention):.1%} in Mixtral" in complaint(family("mixtral", **EXPERTS))
    assert complaint(family("mixtral", **EXPERTS), skip=["lm_head", "experts"]) == ""

    normed = nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(32, 32)), nn.Linear(32, 96))
    assert "25.0% in ParametrizedLinear" in complaint(normed)
    assert "found no layer" in complaint(nn.Sequential(nn.ReLU()))


def test_a_name_in_skip_that_matches_nothing():
    assert "['lm_haed']" in complaint(family("gpt2"), skip=("lm_haed", "mlp"))
    assert "['head']" in complaint(nn.Sequential(nn.Linear(8, 8)), skip=iter(["head"]))
    assert complaint(nn.Sequential(nn.Linear(8, 8))) == ""


@pytest.mark.parametrize("padded", [False, True])
def test_torchs_encoder_is_quantized_in_eval_mode_too(multiplied, padded):
    layer = nn.TransformerEncoderLayer(32, 2, 64, dropout=0, batch_first=True)
    encoder, x = nn.TransformerEncoder(layer, 2), torch.randn(2, 12, 32)
    assert "MultiheadAttention" in complaint(encoder)
    with torch.no_grad():
        encoder.eval()(x, src_key_padding_mask=TOKENS > 20 if padded else None)
    assert multiplied == [32 * 64] * 4


def test_lora_adapters_stay_in_full_precision():
    peft = need("peft")
    model = peft.get_peft_model(family("llama", **LLAMA_LIKE), peft.LoraConfig(r=16, target_modules="all-linear"))
    assert complaint(model) == ""
    kinds = {name: type(module) for name, module in model.named_modules() if isinstance(module, nn.Linear)}
    assert {kinds[name] for name in kinds if "lora_" in name} == {nn.Linear}
    assert [kinds[name] for name in kinds if "base_layer" in name] == [quartet.QuartetLinear] * 7


def test_routers_stay_in_full_precision_and_other_gates_do_not():
    dense = nn.ModuleDict({"gate": nn.Linear(32, 32)})
    sparse = nn.ModuleDict({"gate": nn.Linear(32, 16), "experts": nn.ModuleList([dense])})
    assert complaint(sparse) == ""
    assert type(sparse.gate) is nn.Linear and type(dense.gate) is quartet.QuartetLinear

    model = family("qwen2_moe", **EXPERTS, shared_expert_intermediate_size=32)
    assert "Router" not in complaint(model)
    block = model.model.layers[0].mlp
    assert type(block.shared_expert_gate) is nn.Linear and type(block.shared_expert.gate_proj) is quartet.QuartetLinear


def unconverted(model, **options):
    complaint(model, **options)
    return [name for name, module in model.named_modules() if type(module) is nn.Linear]


@pytest.mark.parametrize(
    "kind, name, head",
    [
        ("SequenceClassification", "llama", "score"),
        ("MaskedLM", "bert", "cls.predictions.decoder"),
        ("SequenceClassification", "roberta", "classifier.out_proj"),
        ("CausalLM", "gpt2", "lm_head"),
    ],
)
def test_the_head_is_found_by_what_it_is_and_only_an_argument_of_its_own_quantizes_it(kind, name, head):
    config = transformers.AutoConfig.for_model(name, **SIZES, intermediate_size=96, tie_word_embeddings=False)
    model = getattr(transformers, f"AutoModelFor{kind}").from_config(config)
    assert unconverted(copy.deepcopy(model)) == [head]
    assert head in unconverted(copy.deepcopy(model), skip=["0"])
    assert unconverted(model, head=True) == []


@pytest.mark.parametrize("vocab_size", [101, 256])
def test_our_own_head_is_found(vocab_size):
    assert unconverted(Llama(Config(1, 32, 2, vocab_size=vocab_size, mlp_width=128), nn.Linear)) == ["head"]
    assert unconverted(nn.Sequential(nn.Embedding(vocab_size, 8), nn.Linear(8, 8), nn.Linear(8, vocab_size))) == ["2"]


def recipes(model):
    return {
        name: str(layer.recipe) for name, layer in model.named_modules() if isinstance(layer, quartet.QuartetLinear)
    }


def reloaded(model, folder):
    model.save_pretrained(folder)
    return transformers.AutoModelForCausalLM.from_pretrained(folder)


def test_with_no_recipe_a_fresh_model_gets_the_papers_and_a_pretrained_one_quest_rms(tmp_path):
    model = family("llama", **LLAMA_LIKE)
    assert set(recipes(quartet.convert(reloaded(model, tmp_path))).values()) == {"fwd=quest-rms"}
    assert set(recipes(quartet.convert(reloaded(model, tmp_path), bwd="sr")).values()) == {"fwd=quest-rms,bwd=sr"}
    assert set(recipes(quartet.convert(reloaded(model, tmp_path), recipe="paper")).values()) == {"paper"}
    assert set(recipes(quartet.convert(model)).values()) == {"paper"}


@pytest.mark.parametrize("name, settings, kept", [("llama", LLAMA_LIKE, "down_proj"), ("gpt2", {}, "c_fc")])
def test_a_saved_model_records_the_recipes_that_its_layers_have_now(tmp_path, name, settings, kept):
    model = quartet.convert(family(name, **settings), skip=[kept], recipe="mxfp8", head=True)
    for change in "nvfp4", "y.x=bf16":  # a second time, on a model that has a record already
        first, *others = [layer for layer in model.modules() if isinstance(layer, quartet.QuartetLinear)]
        for layer in others:
            layer.recipe = change
        again = quartet.convert(reloaded(model, tmp_path / change))
        assert recipes(again) == recipes(model) and str(first.recipe) == "mxfp8"
        assert torch.equal(again(TOKENS).logits, model(TOKENS).logits)
        model = again


def test_no_way_of_converting_leaves_a_stale_record(tmp_path):
    model = reloaded(quartet.convert(family("llama", **LLAMA_LIKE), recipe="nvfp4"), tmp_path / "a")
    quartet.convert(model.model, recipe="mxfp8", skip=["self_attn"])  # only the trunk, and most of its layers not
    assert recipes(quartet.convert(reloaded(model, tmp_path / "b"))) == recipes(model)
    assert recipes(quartet.convert(reloaded(model, tmp_path / "c"), fwd="rtn")).keys() == recipes(model).keys()
    assert set(recipes(quartet.convert(model, backend="reference")).values()) == {"mxfp8"}
    assert "records bf16" in complaint(reloaded(quartet.convert(model, recipe="bf16"), tmp_path / "d"))


def test_a_saved_model_gets_its_quantizers_state_back(tmp_path):
    model = quartet.convert(family("llama", **LLAMA_LIKE), recipe="fwd=delayed")
    model.train()(TOKENS.flip(-1) // 2)
    again = quartet.convert(reloaded(model, tmp_path))
    assert again.model.layers[0].mlp.down_proj.y_x.history.any()
    assert torch.equal(again(TOKENS).logits, model.eval()(TOKENS).logits)
