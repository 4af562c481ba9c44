"""A step of quartet.py is plain torch, and has a twin in steps.py that launches a kernel.

The twin runs only while the step, and all that it reaches, is the code that the kernels were written for.
recorded.json has the digests of that code, and `python build.py --record` writes it.
released.json has those of the code that everyone else has. A run's edits are told by that one, so recording hides none.
"""

import functools
import hashlib
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from nanoquartet.kernels import backends, digests
from nanoquartet.kernels.packed import METHODS
from nanoquartet.kernels.steps import STEPS, original
from nanoquartet.layers import naming

RECORD, RELEASE = Path(__file__).with_name("recorded.json"), Path(__file__).with_name("released.json")
_Step = TypeVar("_Step", bound=Callable[..., Any])


@functools.cache
def _recorded(path: Path = RECORD) -> dict[str, str]:
    return json.loads(path.read_bytes())


class Twins:
    """Of one quartet.py: a copy of that file has its own. As a decorator, it marks a step that a kernel does too."""

    def __init__(self, source: dict[str, Any]) -> None:
        """`source` is the file's globals. Its text is read now, before an editor can change it."""
        self.source = source
        self.unedited: dict[str, Any] = {}  # by name, the steps and the kernels' quantizers that are as recorded
        self._reading: digests.Reading | None = None  # of what `unedited` rests on
        self._prepared: dict[tuple[Any, str], Any] = {}
        digests.read_source(source["__file__"])

        @torch.compiler.assume_constant_result  # which takes neither a method nor an object
        def choose(backend: str, device: torch.device, *methods: str) -> str:
            naming.check_choices(methods, source["QUANTIZERS"])
            rounding = tuple(method for method in dict.fromkeys(methods) if source["QUANTIZERS"][method])
            return backends.choose(backend, device, rounding, self)

        @torch.compiler.assume_constant_result
        def refresh() -> None:
            if not (self._reading and self._reading.holds()):
                self._read_again()

        self._choose, self.refresh = choose, refresh

    def __call__(self, plain: _Step) -> _Step:
        name = plain.__name__

        @functools.wraps(plain)
        def step(*args: Any, **kwargs: Any) -> Any:
            result = STEPS[name](self, *args, **kwargs) if self.unedited.get(name) is plain else None
            return plain(*args, **kwargs) if result is None else result

        return step  # type: ignore[return-value]

    # ---- Which kernels a recipe gets

    def prepare(self, recipe: Any, backend: str, device: torch.device) -> Any:
        """The recipe as it runs: each product names its kernels, and one with nothing to round is a plain product."""
        target = self._choose(backend, device, *naming.methods(recipe))
        if torch.compiler.is_compiling():
            return self._for_target(recipe, target)
        key = recipe, target
        return self._prepared.get(key) or self._prepared.setdefault(key, self._for_target(recipe, target))

    def _for_target(self, recipe: Any, target: str) -> Any:
        naming.check_values(recipe)
        products = {}
        for name in naming.PRODUCTS:
            p = getattr(recipe, name)
            plain = {"rotation": 0, "group": 1} if p.a == p.b == "bf16" else {}
            products[name] = replace(p, kernels=target, **plain)
        return replace(recipe, **products)

    # ---- What has been edited

    def _find(self, name: str, reading: digests.Reading) -> Any:
        """A step, a quantizer, "recipe NAME", or all of the "forward pass" or the "backward pass" but for those two."""
        if name == "forward pass":
            return reading.get(reading.get(self.source, "QuartetLinear"), "forward")
        if name == "backward pass":
            return reading.get(reading.get(self.source, "_Quartet"), "backward")
        if name.startswith("recipe "):
            return repr(self.source["RECIPES"].get(name.removeprefix("recipe ")))
        if name in STEPS:
            return reading.get(self.source, name)
        return reading.get(reading.get(self.source, "QUANTIZERS"), name)

    def _read_again(self) -> None:
        reading = digests.Reading()
        for name in *STEPS, *METHODS:
            found = self._find(name, reading)
            if reading.digest(found) == _recorded().get(name):
                self.unedited[name] = reading.undecorated(found)
            else:
                self.unedited.pop(name, None)
        self._reading = reading

    def digest(self, name: str) -> str:
        reading = digests.Reading()
        return reading.digest(self._find(name, reading))

    def named_in(self, texts: Iterable[str]) -> list[str]:
        """The tables' entries that these strings name, alone or in a recipe's text."""
        words = {word for text in texts if " " not in text for word in re.split("[,=:]", text)}
        recipes = {name: recipe for name, recipe in self.source["RECIPES"].items() if name in words}
        words.update(*map(naming.methods, recipes.values()))
        return [*(f"recipe {name}" for name in recipes), *(name for name in self.source["QUANTIZERS"] if name in words)]

    def with_named(self, *names: str) -> list[str]:
        """These parts, and the quantizers that their code calls by name."""
        found, reading = list(names), digests.Reading()
        for name in found:  # which grows
            reading.digest(self._find(name, reading))
            found += [each for each in self.source["QUANTIZERS"] if each in reading.texts and each not in found]
        return found

    def edits(self, *names: str) -> dict[str, str]:
        """The digests of those that are not as released. So a run of unedited code stores none, in any release."""
        return {name: digest for name in names if (digest := self.digest(name)) != _recorded(RELEASE).get(name)}


def edits(*names: str) -> dict[str, str]:
    return original().edits(*names)


def release_id() -> str:
    """Of the method as it is released. An edit's digest covers some of that too, so it holds only under the same id."""
    return hashlib.sha256(json.dumps(_recorded(RELEASE)).encode()).hexdigest()[:16]


def present_record(path: Path = RECORD) -> str:
    """What that file holds, if it is of quartet.py and recipes.py as they are now."""
    twin = original()
    recipes = [f"recipe {name}" for name in twin.source["RECIPES"]]
    released = ["forward pass", "backward pass", *twin.source["QUANTIZERS"], *recipes]
    names = [*STEPS, *(METHODS if path == RECORD else released)]
    return json.dumps({name: twin.digest(name) for name in names}, indent=2) + "\n"
