"""Old runs name these classes as their --linear. A new one says --recipe nvfp4: the catalogue is ../recipes.py."""

from typing import Any

from quartet import QuartetLinear, Recipe

__all__ = ["NVFP4", "NoHadamard", "QuartetII"]


class _Named(QuartetLinear):
    name: str

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{"recipe": self.name, **kwargs})

    def __setstate__(self, state: dict[str, Any]) -> None:  # an early release saved them with no recipe
        super().__setstate__({"_recipe": Recipe.of(self.name), "backend": "auto"} | state)


class NVFP4(_Named):
    name = "nvfp4"


class QuartetII(_Named):
    name = "quartet-ii"


class NoHadamard(_Named):
    name = "no-hadamard"
