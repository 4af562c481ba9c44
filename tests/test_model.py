"""model.py is a real Llama."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd import grad

import quartet
from quartet.model import PRESETS, Config, Llama, _attend, attention, linear_layer

SMALL = Config(n_layer=2, n_embd=64, n_head=4, seq_len=24, vocab_size=101)


def lively(linear=nn.Linear):
    """Weights large enough that positions, heads and norms all matter to the logits."""
    torch.manual_seed(0)
    model = Llama(SMALL, linear)
    for p in model.parameters():
        nn.init.normal_(p, mean=float(p.ndim == 1), std=0.2)
    return model.eval()


def hugging_face():
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = dict(num_hidden_layers=2, hidden_size=64, num_attention_heads=4, intermediate_size=256, vocab_size=101)
    return LlamaForCausalLM(LlamaConfig(**sizes, rms_norm_eps=1e-5))


def test_the_logits_are_those_of_hugging_faces_llama():
    ours, theirs = lively(), hugging_face()
    weights = {"model.embed_tokens": ours.embed.weight, "model.norm": ours.norm.weight}
    weights["lm_head"] = ours.head.weight[:101]
    for i, block in enumerate(ours.blocks):
        parts = dict(zip(["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"], block.attn.qkv.weight.chunk(3)))
        parts |= dict(zip(["mlp.gate_proj", "mlp.up_proj"], block.mlp.gate_up.weight.chunk(2)))
        parts |= {"self_attn.o_proj": block.attn.out.weight, "mlp.down_proj": block.mlp.down.weight}
        parts |= {"input_layernorm": block.attn_norm.weight, "post_attention_layernorm": block.mlp_norm.weight}
        weights |= {f"model.layers.{i}.{name}": weight for name, weight in parts.items()}
    theirs.load_state_dict({f"{name}.weight": weight for name, weight in weights.items()})
    tokens = torch.randint(101, (3, 24))
    torch.testing.assert_close(ours(tokens), theirs(tokens).logits, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_has_the_weights_of_its_name_and_only_its_blocks_are_quantized(name):
    with torch.device("meta"):
        model = Llama(PRESETS[name])
    quantized = [module for module in model.modules() if isinstance(module, quartet.QuartetLinear)]
    assert quantized == [module for module in model.blocks.modules() if isinstance(module, nn.Linear)]
    count = sum(module.weight.numel() for module in quantized)
    assert count == PRESETS[name].block_weights
    if name == "30M":
        assert count == 30_474_240
    elif name != "tiny":
        assert count == pytest.approx(float(name[:-1]) * {"M": 1e6, "B": 1e9}[name[-1]], rel=0.08)


def test_the_residual_projections_start_smaller():
    torch.manual_seed(0)
    for name, p in Llama(Config(3, 128, 2, vocab_size=256)).named_parameters():
        if p.ndim == 2:
            residual = name.endswith(("out.weight", "down.weight"))
            assert p.std().item() == pytest.approx(0.02 / math.sqrt(6) if residual else 0.02, rel=0.03), name


def test_each_block_is_sharded_before_the_next_is_built():
    events = []

    def linear(*sizes, bias):
        events.append("layer")
        return nn.Linear(*sizes, bias=bias)

    Llama(SMALL, linear, shard=lambda block: events.append("shard"))
    assert events == (["layer"] * 4 + ["shard"]) * 2


def test_the_cache_gives_the_same_logits_for_any_split_of_the_text():
    model, tokens, cache = lively(), torch.randint(101, (2, 24)), [[], []]
    pieces = [model(piece, cache) for piece in tokens.split([7, 1, 1, 9, 6], dim=1)]
    torch.testing.assert_close(torch.cat(pieces, dim=1), model(tokens), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("fwd", ["bf16", "quest"])
@pytest.mark.parametrize("prompt", [[5, 6, 7], list(range(40))], ids=["short", "longer than the context"])
def test_generation_gives_the_same_tokens_as_running_without_a_cache(fwd, prompt):
    model = lively(linear_layer(fwd, "rtn", "auto"))
    want, context = list(prompt), prompt[-24:]
    for _ in range(40):
        context = context[12:] if len(context) == 25 else context
        want.append(model(torch.tensor([context]))[0, -1].argmax().item())
        context.append(want[-1])
    assert len(set(want[-40:])) > 10
    assert model.generate(prompt, 40, temperature=0) == want
    assert model.generate(prompt, 40, top_k=1) == want
    assert model.generate(prompt, 40, temperature=0, top_k=0) == model.generate(prompt, 40, 0, None) == want
    stop = want[-20]
    assert model.generate(prompt, 40, temperature=0, stop=stop) == want[: want.index(stop, len(prompt))]


@pytest.mark.parametrize("tokens, cached", [(24, 0), (1, 30), (7, 5), (130, 0), (130, 9)])
def test_attention_in_bf16_is_that_of_float64(tokens, cached):
    torch.manual_seed(0)
    inputs = [torch.randn(2, 3, length, 16).bfloat16() for length in (tokens, cached + tokens, cached + tokens)]
    exact = [t.double().requires_grad_() for t in inputs]
    got = _attend(*(t.requires_grad_() for t in inputs))
    visible = torch.arange(cached + tokens) <= cached + torch.arange(tokens)[:, None]
    want = F.scaled_dot_product_attention(*exact, attn_mask=visible)
    dy = torch.randn_like(got)
    for ours, theirs in zip((got, *grad(got, inputs, dy)), (want, *grad(want, exact, dy.double()))):
        assert (ours - theirs).norm() < 0.01 * theirs.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("tokens, cached", [(24, 0), (1, 30), (7, 5)])
@pytest.mark.parametrize("edit", ["scale", "no scale", "window", "bias", "not causal", "dropout"])
def test_attention_honours_each_argument_on_every_path(edit, tokens, cached, dtype):
    torch.manual_seed(0)
    q, k, v = (torch.randn(2, 3, length, 16).to(dtype) for length in (tokens, cached + tokens, cached + tokens))
    distance = torch.arange(cached, cached + tokens)[:, None] - torch.arange(cached + tokens)
    future = torch.where(distance < 0, -math.inf, 0.0).double()
    ours, theirs = {
        "scale": ({"scale": 1 / 16}, {"scale": 1 / 16}),
        "no scale": ({"scale": None}, {}),
        "window": ({"attn_mask": distance < 4}, {"attn_mask": (distance < 4) & (distance >= 0)}),
        "bias": ({"attn_mask": -distance / 4}, {"attn_mask": future - distance / 4}),
        "not causal": ({"is_causal": False}, {"attn_mask": None}),
        "dropout": ({"dropout_p": 1.0}, {"dropout_p": 1.0}),
    }[edit]
    got = attention(q, k, v, **{"attn_mask": None, "is_causal": True, "scale": 0.25} | ours)
    want = F.scaled_dot_product_attention(q.double(), k.double(), v.double(), **{"attn_mask": future} | theirs)
    assert (got - want).norm() <= 0.01 * want.norm()


def test_a_mask_that_forgets_the_cache_is_refused():
    q, k = torch.randn(1, 2, 1, 16), torch.randn(1, 2, 9, 16)
    with pytest.raises(ValueError, match="each of the 9 keys"):
        attention(q, k, k, torch.ones(1, 1, dtype=torch.bool), is_causal=True, scale=1)


def test_long_sequences_keep_no_scores_for_the_backward_pass():
    q, saved = torch.randn(1, 2, 512, 16).bfloat16().requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()) or t, lambda t: t):
        _attend(q, q, q)
    assert max(saved) == q.numel()


def test_sampling_never_picks_a_padding_id():
    model = lively()
    assert model.head.out_features == 128
    model.head.weight.data[101:] *= 100
    assert max(model.generate([1], 100, temperature=5, top_k=1000)) < 101


@pytest.mark.parametrize("fwd, bwd", [("quest", "rtn"), ("bf16", "bf16")])
def test_the_model_compiles_with_no_graph_break(fwd, bwd):
    model, tokens = lively(linear_layer(fwd, bwd, "auto")), torch.randint(101, (2, 24))
    torch.compiler.reset()
    assert torch.equal(torch.compile(model, fullgraph=True, backend="eager")(tokens), model(tokens))


@pytest.mark.parametrize("length", [1, 20])
def test_a_text_that_outgrows_the_context_still_begins_with_bos(length):
    model, starts = Llama(Config(1, 32, 2, seq_len=8, vocab_size=50), torch.nn.Linear), []
    model.register_forward_pre_hook(lambda _, args: None if args[1][0] else starts.append(int(args[0][0, 0])))
    model.generate([49, *range(1, length)], 30, bos=49)
    assert len(starts) > 3 and set(starts) == {49}
