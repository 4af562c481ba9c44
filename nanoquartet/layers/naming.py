"""A recipe as a short text, such as "nvfp4,dw.rotation=0": a name, or changes to the paper's, or both.

A key is an operand like `dw.dy`, a product's field like `dw.rotation`, or a field of the Recipe like `mask`. `fwd`,
`bwd` and a bare field like `rotation` stand for several, and a single key overrides them. FWD:BWD is short for the
first two. The word `plus` belongs to train.py, and layers ignore it. torch.compile traces this file: keep it plain.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import torch

PRODUCTS = {"y": ("x", "w"), "dx": ("dy", "w"), "dw": ("dy", "x")}  # each with its operands a and b
PASSES = {"fwd": ["y.x", "y.w"], "bwd": ["dx.dy", "dx.w", "dw.dy", "dw.x"]}
ROTATIONS = (0, 2, 4, 8, 16, 32, 64, 128, 256)
_CHOICES = {"rotation": ROTATIONS, "group": tuple(2**n for n in range(1, 13)), "signs": ("fresh", "fixed", "off")}
_SWITCH = {"on": True, "off": False, "true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}

_parsed: dict[tuple[Any, ...], tuple[str, Any, Any]] = {}  # each with the table's entry that it started from

# ---- A recipe as a flat table


def methods(recipe: Any) -> tuple[str, ...]:
    """The six quantizers."""
    return recipe.y.a, recipe.y.b, recipe.dx.a, recipe.dx.b, recipe.dw.a, recipe.dw.b


def _places(recipe: Any) -> dict[str, tuple[str, str]]:
    """By key: the product, or "" for the recipe itself, and the field. A field that a reader adds is a key too."""
    places = {}
    for product, (a, b) in PRODUCTS.items():
        for name in [field.name for field in fields(getattr(recipe, product)) if field.compare]:
            places[f"{product}.{a if name == 'a' else b if name == 'b' else name}"] = product, name
    return places | {field.name: ("", field.name) for field in fields(recipe) if field.name not in PRODUCTS}


def values(recipe: Any) -> dict[str, Any]:
    places = _places(recipe).items()
    return {key: getattr(getattr(recipe, product) if product else recipe, name) for key, (product, name) in places}


def _general_keys(recipe: Any) -> dict[str, list[str]]:
    shared = [name for product, name in _places(recipe).values() if product == "y" and name not in ("a", "b")]
    return PASSES | {name: [f"{product}.{name}" for product in PRODUCTS] for name in shared}


def _changed(recipe: Any, changes: dict[str, Any]) -> Any:
    places = _places(recipe)
    for key, value in changes.items():
        product, name = places[key]
        change = {product: replace(getattr(recipe, product), **{name: value})} if product else {name: value}
        recipe = replace(recipe, **change)
    return recipe


def of_a_pass(recipe: Any, name: str) -> str | None:
    """The quantizer of "fwd" or "bwd", if all of its operands have the same."""
    first, *others = methods(recipe)[:2] if name == "fwd" else methods(recipe)[2:]
    return first if all(other == first for other in others) else None


# ---- Checks


def check_choices(given: Iterable[Any], choices: Collection[Any], of: str = "") -> None:
    for value in given:
        if not isinstance(value, (str, int)) or value not in choices:
            raise ValueError(f"unknown choice {value!r}{of}: use one of {', '.join(map(str, choices))}")


def check_values(recipe: Any) -> None:
    for key, value in values(recipe).items():
        if choices := _CHOICES.get(key.split(".")[-1]):
            check_choices([value], choices, f" for {key}")


# ---- Reading


def _spelled_as(word: str, names: Iterable[str]) -> str:
    """In any letter case, and with _ for -."""
    alike = [name for name in names if name.lower().replace("_", "-") == word.lower().replace("_", "-")]
    return word if word in alike or not alike else alike[0]


def split_plus(text: str) -> tuple[str, bool]:
    """The text without `plus`, and whether it had that: as a word, or as in "bf16-plus"."""
    words = [word.strip() for word in text.split(",") if word.strip()]
    kept = [word[:-5] if word.lower().endswith("-plus") else word for word in words if word.lower() != "plus"]
    return ",".join(kept), kept != words


def with_plus(text: str) -> str:
    return "plus" if text == "paper" else f"{text},plus" if "=" in text else f"{text}-plus"


def _words(text: str, recipes: Collection[str]) -> tuple[str, list[tuple[str, str]]]:
    """The name, and each key with its value."""
    names, pairs = [], []
    for word in split_plus(text)[0].split(","):
        if "=" in word:
            key, value = word.split("=", 1)
            pairs.append((key.strip(), value.strip()))
        elif ":" in word:
            fwd, bwd = word.split(":", 1)
            pairs += [("fwd", fwd), ("bwd", bwd)]
        elif word:
            names.append("paper" if word.lower() == "quartet" else _spelled_as(word, recipes))
    for name in names:
        if name not in recipes:
            choices = f"{', '.join(recipes)}, plus, or changes such as rotation=0 and y.x=bf16"
            raise ValueError(f"unknown recipe {name!r}: use one of {choices}")
        if name != names[0]:
            raise ValueError(f"the recipes {names[0]} and {name} conflict: name one, and then any changes to it")
    return names[0] if names else "paper", pairs


def _value(key: str, text: Any, old: Any, quantizers: Collection[str]) -> Any:
    """Of the same type as the `old` one."""
    if key in PASSES or key in PASSES["fwd"] + PASSES["bwd"]:
        method = _spelled_as(text, quantizers) if isinstance(text, str) else text
        check_choices([method], quantizers)
        return method
    if isinstance(old, bool):
        check_choices([text.lower()], _SWITCH if text.lower() in _SWITCH else ["on", "off"], f" for {key}")
        return _SWITCH[text.lower()]
    if choices := _CHOICES.get(key.split(".")[-1]):
        value = int(text) if text.isdecimal() else text.lower()
        value = 0 if value in ("off", "none") and 0 in choices else value
        check_choices([value], choices, f" for {key}")
        return value
    return type(old)(text)


def _apply(recipe: Any, pairs: list[tuple[str, str]], flags: dict[str, Any], quantizers: Collection[str]) -> Any:
    old, general = values(recipe), _general_keys(recipe)
    given: dict[str, Any] = {}
    for typed, text in [*pairs, *flags.items()]:
        key = _spelled_as(typed, [*general, *old])
        check_choices([key], [*general, *old], " in the recipe")
        value = _value(key, text, old[general[key][0] if key in general else key], quantizers)
        if given.setdefault(key, value) != value:
            raise ValueError(f"{key}={_text(given[key])} conflicts with {key}={text}: give one of them")
    for flag in flags:  # a reader who says --fwd means the whole pass
        for key in PASSES[flag]:
            if given.get(key, given[flag]) != given[flag]:
                raise ValueError(f"{flag} {given[flag]} conflicts with {key}={given[key]}: put both in the recipe")
    changes = {each: value for key, value in given.items() for each in general.get(key, [])}
    return _changed(recipe, changes | {key: value for key, value in given.items() if key in old})


def parse(text: Any, fwd: Any, bwd: Any, recipes: Mapping[str, Any], quantizers: Collection[str]) -> Any:
    """`text` may be None or a Recipe too. `fwd` and `bwd`, unless they are None, replace their passes' quantizers."""
    is_recipe = hasattr(text, "dw")
    if is_recipe and fwd is None and bwd is None:
        return text
    flags = {name: method for name, method in (("fwd", fwd), ("bwd", bwd)) if method is not None}
    if is_recipe:
        return _apply(text, [], flags, quantizers)
    if text is not None and not isinstance(text, str):
        raise ValueError(f"a recipe is a text such as 'nvfp4', or a quartet.Recipe, and not {text!r}")
    remember = not torch.compiler.is_compiling() and all(isinstance(method, str) for method in flags.values())
    if remember and (text, fwd, bwd) in _parsed:
        name, start, recipe = _parsed[text, fwd, bwd]
        if recipes.get(name) is start and all(method in quantizers for method in methods(recipe)):
            return recipe
    name, pairs = _words(text or "", recipes)
    recipe = _apply(recipes[name], pairs, flags, quantizers)
    if remember:
        _parsed[text, fwd, bwd] = name, recipes[name], recipe
    return recipe


# ---- Writing


def _text(value: Any) -> str:
    return ("on" if value else "off") if isinstance(value, bool) else str(value)


def _from(name: str, start: Any, recipe: Any) -> list[str]:
    """The words that make `recipe` of the table's entry `name`."""
    old, new = values(start), values(recipe)
    changes = {key: value for key, value in new.items() if old.get(key) != value}
    words = [] if name == "paper" and changes else [name]
    fwd, bwd = of_a_pass(recipe, "fwd"), of_a_pass(recipe, "bwd")
    if name == "paper" and fwd and bwd and methods(recipe) != methods(start):
        words.append(f"{fwd}:{bwd}")
        changes = {key: value for key, value in changes.items() if key not in PASSES["fwd"] + PASSES["bwd"]}
    for general, keys in _general_keys(recipe).items():
        if len({new[key] for key in keys}) == 1 and sum(key in changes for key in keys) > 1:
            words.append(f"{general}={_text(new[keys[0]])}")
            changes = {key: value for key, value in changes.items() if key not in keys}
    return words + [f"{key}={_text(value)}" for key, value in changes.items()]


def spell(recipe: Any, recipes: Mapping[str, Any]) -> str:
    """Its name if it has one, and else the fewest words. So equal recipes get the same text."""
    texts = [_from(name, start, recipe) for name, start in recipes.items()]
    return ",".join(min(texts, key=lambda words: (len(words), words[0] not in recipes or len(words) > 1)))


def name_in(text: str) -> str:
    """The table's entry that a text of `spell` starts from."""
    first = split_plus(text)[0].split(",")[0]
    return first if first and "=" not in first and ":" not in first else "paper"
