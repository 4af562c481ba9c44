"""recipes.py against ml_dtypes, torchao and published errors; a recipe's text; and each switch by what it must do."""

import pickle
from dataclasses import replace

import ml_dtypes
import numpy as np
import pytest
import torch

import quartet
from quartet import QUANTIZERS, RECIPES, Product, QuartetLinear, Recipe, recipes
from support import error, need, run

BACKENDS = pytest.mark.parametrize("backend", ["reference", "cpu"])
EXACT = "exact:exact"  # a quantizer that rounds nothing, and so keeps the rotation that bf16 would skip


@pytest.fixture(autouse=True)
def seed_and_an_exact_quantizer(monkeypatch):
    monkeypatch.setitem(QUANTIZERS, "exact", lambda h: (h, torch.ones_like(h[..., :1]), None))
    torch.manual_seed(0)


def rounded(method, x, group=32):
    codes, s, _ = QUANTIZERS[method](x.unflatten(-1, (-1, group)))
    return (codes * s).flatten(-2)


def case(recipe, backend="auto", tokens=70, inputs=100, outputs=48):
    layer = QuartetLinear(inputs, outputs, bias=False, recipe=recipe, backend=backend)
    return layer, torch.randn(tokens, inputs), torch.randn(tokens, outputs)


def torchs(layer, x, dy):
    return x @ layer.weight.T, dy @ layer.weight, dy.T @ x


# ---- Formats


@pytest.mark.parametrize(
    "code, theirs",
    [("fp4", "float4_e2m1fn"), ("fp6-e2m3", "float6_e2m3fn"), ("fp6-e3m2", "float6_e3m2fn"), ("fp8", "float8_e4m3fn")],
)
def test_a_small_float_is_ml_dtypes(code, theirs):
    kind, top = getattr(ml_dtypes, theirs), recipes.CODES[code].largest
    grid = np.unique(np.arange(256, dtype=np.uint8).view(kind).astype(np.float32))
    grid = torch.from_numpy(grid[np.isfinite(grid)])
    assert grid.max() == top
    exact = torch.cat([grid, (grid[1:] + grid[:-1]) / 2, grid * 1.5])  # every code, every tie, and beyond the largest
    v = torch.cat([exact, exact.nextafter(exact + 1), exact.nextafter(exact - 1)])
    want = v.clamp(-top, top).numpy().astype(kind).astype(np.float32)
    assert np.array_equal(quartet.small_float(v, *recipes.CODES[code], torch.round), want)


@pytest.mark.parametrize("code, kind", [("int4", ml_dtypes.int4), ("int8", np.int8)])
def test_an_integer_is_symmetric(code, kind):
    top, v = ml_dtypes.iinfo(kind).max, torch.arange(-200, 200, 0.25)
    want = np.rint(v.numpy()).clip(-top, top).astype(kind).astype(np.float32)
    assert np.array_equal(quartet.small_float(v, *recipes.CODES[code], torch.round), want)


@pytest.mark.parametrize("scale, mode", [("ocp", "FLOOR"), ("up", "RCEIL")])
@pytest.mark.parametrize("code", ["fp4", "fp6-e2m3", "fp6-e3m2", "fp8"])
def test_mx_formats_are_torchaos(code, scale, mode):
    mx = need("torchao.prototype.mx_formats.mx_tensor")
    dtype = {"fp4": torch.float4_e2m1fn_x2, "fp8": torch.float8_e4m3fn}.get(code, code.replace("-", "_"))
    x = torch.randn(512, 64) ** 3 * 2.0 ** torch.randint(-60, 60, (512, 1))
    s, data = mx.to_mx(x, dtype, 32, mx.ScaleCalculationMode[mode])
    assert torch.equal(rounded(f"{code}-{scale}", x), mx.to_dtype(data, s, dtype, 32, torch.float32))


def test_nvfp4_is_torchaos():
    theirs = need("torchao.prototype.mx_formats.nvfp4_tensor")
    x = torch.randn(128, 256) * torch.logspace(-2, 1, 128)[:, None]  # torchao has no subnormal scales
    scale = theirs.per_tensor_amax_to_scale(x.abs().max())
    expected = theirs.NVFP4Tensor.to_nvfp4(x, per_tensor_scale=scale).dequantize(torch.float32)
    differ = ~torch.isclose(rounded("fp4-nv", x, 16), expected, rtol=1e-6, atol=0)
    assert differ.sum() <= 3  # it multiplies by a reciprocal where we divide, which can move a value across a tie


def test_quest_std_is_the_authors_rule_and_quest_differs_only_where_the_mean_passes_sigma():
    h = torch.cat([torch.randn(4000, 32), torch.full((1, 32), 3.0), 1e-12 * torch.randn(1, 32)])
    wanted = 2 ** (h.double().std(-1, correction=0, keepdim=True) * 2.92247856 / 6 + 1e-8).log2().floor()
    codes, s, mask = QUANTIZERS["quest-std"](h)
    assert (s != wanted).sum() <= 1 and (s[-2:] == 2.0**-27).all()  # float32 may put one across a boundary
    assert np.array_equal(codes, (h / s).clamp(-6, 6).numpy().astype(ml_dtypes.float4_e2m1fn).astype(np.float32))
    assert torch.equal(mask, (h / s).abs() < 6)
    same = (QUANTIZERS["quest"](h)[1] == s).flatten()
    assert same[:-2].sum() >= 3999 and not same[-2:].any()


@pytest.mark.parametrize("method", ["fp4-nv", "fp4-nv-sr"])
def test_nvfp4_has_transformer_engines_scales_which_aim_at_6_and_may_be_subnormal(method):
    h = torch.randn(512, 4, 16) * torch.logspace(-4.5, 0, 512)[:, None, None]
    unit = h.abs().max().double() / (448 * 6)
    wanted = (h.abs().amax(-1, keepdim=True) / 6 / unit).to(torch.float8_e4m3fn).double()
    assert wanted.min() < 2**-6
    assert torch.isclose(QUANTIZERS[method](h)[1] / unit.float(), wanted.float(), rtol=1e-5).float().mean() > 0.995


def test_a_float32_scale_puts_the_largest_value_on_the_largest_code():
    codes, _, _ = QUANTIZERS["int4-fp32"](torch.randn(100, 32))
    assert (codes.abs().amax(-1) == 7).all()


@pytest.mark.parametrize(
    "text, published",  # Table 1 of Quartet II
    [
        ("fwd=fp4-nv", 9.0e-3),
        ("fwd=four-over-six", 7.6e-3),
        ("fwd=fp4-nv,tiles=on", 12.4e-3),
        ("fwd=ms-eden,y.rotation=128", 9.4e-3),
    ],
)
def test_gaussian_errors_are_the_published_ones(text, published):
    x = torch.randn(1024, 1024)
    measured = (QuartetLinear(1, 1, recipe=f"{text},group=16,rotation=0").rounded(x) - x).square().mean().item()
    assert measured == pytest.approx(published, rel=0.015)


# ---- The text


@pytest.mark.parametrize(
    "spellings",
    [
        ["paper", "", "quartet", "quest:rtn", "plus", "rotation=32", " Paper , mask=on "],
        ["bf16", "BF16", "bf16:bf16", "fwd=bf16,bwd=bf16", "bf16-plus"],
        ["no-hadamard", "rotation=0", "y.rotation=0,dx.rotation=0,dw.rotation=0"],
        ["y.x=bf16", "y.w=quest,fwd=bf16"],
        ["bwd=sr", "quest:sr", "bwd=SR"],
        ["dw.dy=sr,dw.rotation=16", "dw.rotation=16,dw.dy=sr"],
        ["nvfp4,dw.rotation=0", "rotation=0,NVFP4"],
        ["group=16,signs=fixed,requantize=off,tiles=on", "tiles=true,requantize=false,signs=Fixed,group=16"],
    ],
)
def test_equal_recipes_print_the_same_text(spellings):
    assert {str(Recipe.of(text)) for text in spellings} == {spellings[0]}


def test_a_text_sets_the_fields_that_it_names():
    assert Recipe.of("dw.dy=sr,dw.rotation=16") == Recipe(dw=Product("sr", "rtn", rotation=16))
    assert Recipe.of("y.x=bf16,mask=off") == Recipe(y=Product("bf16", "quest"), mask=False)
    assert Recipe.of("nvfp4", fwd="sr") == replace(RECIPES["nvfp4"], y=Product("sr", "sr", 16, 0))
    assert Recipe.of("dx.rotation=0,rotation=128").dx.rotation == 0


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["nvfp5"], "'nvfp5': use one of paper, bf16, quartet, mxfp8"),
        (["y.z=sr"], "'y.z': use one of fwd, bwd, group, rotation, y.x"),
        (["dw.x=fp3"], "'fp3': use one of quest"),
        (["rotation=24"], "a power of two from 2 to 256, and not 24"),
        (["group=-1"], "a power of two from 2 to 4096, and not -1"),
        (["group=big"], "takes a value like 32, and not 'big'"),
        (["mask=maybe"], "use one of on, off"),
        (["signs=on"], "fresh, fixed or off, and not on"),
        (["nvfp4,mxfp4"], "conflict"),
        (["group=16,group=64"], "conflict"),
        (["y.x=bf16", "rtn"], "y.x=bf16 conflicts with y.x=rtn"),
        (["quest:sr", None, "rtn"], "conflict"),
        ([3], "a recipe is a text"),
    ],
)
def test_a_wrong_text_gets_one_line(arguments, message):
    with pytest.raises(ValueError, match=message) as caught:
        Recipe.of(*arguments)
    assert "\n" not in str(caught.value)


def test_a_tables_new_entry_counts_at_once(monkeypatch):
    before = Recipe.of("nvfp4,mask=off")
    monkeypatch.setitem(RECIPES, "nvfp4", Recipe(signs="off"))
    assert Recipe.of("nvfp4,mask=off") == Recipe(signs="off", mask=False) != before


# ---- The switches


@BACKENDS
@pytest.mark.parametrize("size", [(70, 100, 48), (33, 129, 2), (256, 256, 128)])
@pytest.mark.parametrize(
    "changes",
    [f"rotation={size}" for size in (0, 2, 16, 32, 128, 256)]
    + ["group=16", "group=64,rotation=16", "group=8,rotation=0,tiles=on", "y.rotation=0,dw.rotation=64,signs=fixed"]
    + ["y.x=bf16", "dx.w=bf16,dw.dy=bf16,dw.x=bf16", "fwd=bf16,bwd=exact", "requantize=off,signs=off,y.group=128"],
)
def test_with_nothing_rounded_any_recipe_gives_torchs_results(backend, size, changes):
    layer, x, dy = case(changes if "fwd" in changes else f"{EXACT},{changes}", backend, *size)
    torch.testing.assert_close(run(layer, x, dy), torchs(layer, x, dy), rtol=0, atol=2e-4)


@BACKENDS
def test_with_no_rotation_nothing_is_rotated_in_either_direction(backend):
    layer, x, dy = case("rotation=0", backend, 64, 96, 32)
    w = layer.weight.detach()
    x_q, w_q = rounded("quest", x), rounded("quest", w)
    x_kept, w_kept = (QUANTIZERS["quest"](t.unflatten(-1, (-1, 32)))[2].flatten(1) for t in (x, w))
    dx = rounded("rtn", dy) @ rounded("rtn", w_q.T).T * x_kept
    dw = rounded("rtn", dy.T) @ rounded("rtn", x_q.T).T * w_kept
    torch.testing.assert_close(run(layer, x, dy), (x_q @ w_q.T, dx, dw), rtol=0, atol=1e-4)


@BACKENDS
@pytest.mark.parametrize(
    "operand, result", [("y.x", 0), ("y.w", 0), ("dx.dy", 1), ("dx.w", 1), ("dw.dy", 2), ("dw.x", 2)]
)
def test_one_operand_changes_one_result(backend, operand, result):
    layer, x, dy = case(f"bf16,requantize=off,{operand}=rtn", backend)
    errors = list(map(error, run(layer, x, dy), torchs(layer, x, dy)))
    assert 0.08 < errors.pop(result) < 0.15 and max(errors) < 1e-5


@BACKENDS
def test_with_no_rotation_a_quantizer_that_writes_into_h_spoils_no_operand(backend, monkeypatch):
    monkeypatch.setitem(QUANTIZERS, "mine", lambda h: (h.mul_(2), torch.full_like(h[..., :1], 0.5), None))
    layer, x, dy = case("mine:mine,rotation=0,requantize=off", backend, 64, 64, 64)
    want = torchs(layer, x, dy)
    torch.testing.assert_close(run(layer, x, dy), want, rtol=0, atol=1e-4)


@BACKENDS
def test_weights_only_multiplies_x_by_the_rounded_weights(backend):
    layer, x, _ = case("y.x=bf16", backend)
    assert error(layer(x), x @ layer.rounded(layer.weight.detach()).T) < 1e-5


@BACKENDS
def test_the_mask_and_requantizing(backend):
    layer, x, dy = case("bwd=bf16,rotation=0", backend, inputs=96)
    _, dx, dw = torchs(layer, x, dy)
    kept = QUANTIZERS["quest"](x.unflatten(-1, (-1, 32)))[2].flatten(1)
    from_the_codes = dy @ layer.rounded(layer.weight.detach())
    assert not kept.all() and error(from_the_codes, dx) > 0.05
    wanted = {"": from_the_codes * kept, "mask=off": from_the_codes, "requantize=off": dx * kept}
    for change, want in (wanted | {"mask=off,requantize=off": dx}).items():
        layer.recipe = f"bwd=bf16,rotation=0,{change}"
        assert error(run(layer, x, dy)[1], want) < 1e-5


@BACKENDS
def test_signs_are_fresh_fixed_or_off(backend):
    layer, x, dy = case("paper", backend)

    def dx(signs):
        layer.recipe = f"signs={signs}"
        return run(layer, x, dy)[1]

    assert not torch.equal(dx("fresh"), dx("fresh"))
    assert torch.equal(dx("fixed"), dx("fixed")) and not torch.equal(dx("fixed"), dx("off"))
    ones = quartet.linear(x.requires_grad_(), layer.weight, backend=backend, signs=torch.ones(32))
    assert torch.equal(dx("off"), torch.autograd.grad(ones, x, dy)[0])


@pytest.mark.parametrize("group", [8, 16, 64])
def test_an_outlier_spoils_its_own_group_alone(group):
    w = torch.ones(1, 200)
    w[0, 0] = 1e6
    kept = QuartetLinear(1, 1, recipe=f"fwd=fp4-ocp,rotation=0,group={group}").rounded(w)[0]
    assert not kept[1:group].any() and (kept[group:] == 1).all()


@BACKENDS
def test_in_tiles_both_passes_see_the_same_weights(backend):
    layer, x, dy = case("nvfp4,y.x=bf16,dx.dy=bf16", backend, inputs=40)
    w = layer.rounded(layer.weight.detach())
    assert torch.equal(layer.rounded(layer.weight.detach().T), w.T)
    torch.testing.assert_close(run(layer, x, dy)[:2], (x @ w.T, dy @ w))


def shrinking(draws, exact):
    """By how much averaging cuts the error. For n unbiased draws, that is √n."""
    return error(draws[0], exact) / error(torch.stack(draws).mean(0), exact)


def gains(layer, x, dy, recipe, exact):
    layer.recipe = exact
    want = run(layer, x, dy)[1:]
    layer.recipe = recipe
    return list(map(shrinking, zip(*(run(layer, x, dy)[1:] for _ in range(400))), want))


def test_quartet_iis_gradients_are_unbiased_and_would_not_be_without_eden():
    given = case("paper", "auto", 128, 16, 128)
    assert gains(*given, "quartet-ii", "quartet-ii,bwd=bf16") == pytest.approx([20, 20], rel=0.1)
    assert max(gains(*given, "quartet-ii,bwd=fp4-nv", "quartet-ii,bwd=bf16")) < 17


def test_nvidias_gradients_round_dy_by_chance_and_x_to_nearest():
    given = case("paper", "auto", 64, 16, 64)
    assert all(6 < gain < 15 for gain in gains(*given, "nvfp4", "nvfp4,dx.dy=bf16,dw.dy=bf16"))  # it clips a little
    assert gains(*given, "nvfp4", "nvfp4,bwd=bf16")[1] < 3


# ---- Layers


def test_assigning_a_recipe_takes_effect_and_is_pickled():
    layer, x, _ = case("paper")
    layer.recipe = "bf16"
    assert torch.equal(layer(x), x @ layer.weight.T)
    layer.recipe = "fwd=rtn"
    assert torch.equal(layer(x), quartet.linear(x, layer.weight, "rtn"))
    assert pickle.loads(pickle.dumps(layer)).recipe == Recipe.of("fwd=rtn")


@pytest.mark.parametrize("dynamic", [False, True])
def test_compiled_code_follows_each_recipe_that_is_assigned(dynamic):
    torch.compiler.reset()
    (first, x, _), second = case("paper"), QuartetLinear(48, 64)
    model = torch.nn.Sequential(first, torch.nn.ReLU(), second)
    model.weight, compiled = first.weight, torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=dynamic)
    for first.recipe in ["paper", "group=64"] if dynamic else ["paper", "nvfp4", "y.x=bf16,dw.dy=sr,mask=off"]:
        for tokens in [40, 70] if dynamic else [70]:
            results, dy = [], torch.randn(tokens, 64)
            for function in model, compiled:
                torch.manual_seed(0)
                results.append(run(function, x[:tokens], dy))
            assert max(map(error, *results)) < 0.1, first.recipe  # signs that do not cancel would give 1.4
    torch.compiler.reset()


@pytest.mark.parametrize("recipe", ["paper", "group=16,dw.rotation=128"])
def test_the_reference_keeps_float32_where_torch_is_told_to_cut_it(recipe, request):
    layer, x, dy = case(f"{EXACT},{recipe}", "reference", 256, 256, 256)
    want = torchs(layer, x, dy)
    setting, before = torch.backends.mkldnn.matmul, torch.backends.mkldnn.matmul.fp32_precision
    request.addfinalizer(lambda: setattr(setting, "fp32_precision", before))
    setting.fp32_precision = "bf16"
    assert max(map(error, run(layer, x, dy), want)) < 1e-5
