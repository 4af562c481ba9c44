"""Whatever train.py's build_optimizer returns: its learning rates, and its state in a checkpoint."""

import io
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn, optim
from torch.distributed.tensor import DTensor
from torch.utils._pytree import tree_leaves

from nanoquartet.errors import UserError, explain
from nanoquartet.records import Checkpoint
from nanoquartet.training.shards import bare, gathered, placed_like

_ELEMENTWISE = (optim.AdamW, optim.Adam, optim.SGD, optim.RMSprop, optim.Adagrad, optim.NAdam, optim.RAdam)
_SIMPLE = (bool, int, float, str, type(None))


class Several(optim.Optimizer):
    """A list of optimizers as one. They share its state, so that it is saved, sharded and averaged as one's is."""

    def __init__(self, parts: Sequence[optim.Optimizer]) -> None:
        for part in parts:
            if getattr(type(part), "state_dict", None) is not optim.Optimizer.state_dict:
                raise UserError(
                    f"{type(part).__name__} saves its state in its own way. Return it alone, not in a list."
                )
        with explain("build_optimizer's list is wrong", "Give each parameter to one optimizer.", ValueError):
            super().__init__([group for part in parts for group in part.param_groups], {})
        self.parts = list(parts)
        for part in parts:
            self.state.update(part.state)
        self._share()

    def _share(self) -> None:
        groups = iter(self.param_groups)
        for part in self.parts:
            part.state, part.param_groups = self.state, [next(groups) for _ in part.param_groups]

    def step(self, closure: Any = None) -> Any:
        for part in self.parts:
            part.step()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._share()


def as_one(built: Any) -> Any:
    if not isinstance(built, list | tuple):
        return built
    return built[0] if len(built) == 1 else Several(built)


def _peaks(optimizer: Any) -> list[float]:
    """The rates that the groups were built with, under the name that torch's schedulers give them."""
    return [group.setdefault("initial_lr", float(group["lr"])) for group in optimizer.param_groups]


def set_rates(optimizer: Any, lr: float, peak: float) -> None:
    """A group that was built with the rate `peak` gets `lr`, and any other in proportion."""
    for group, own_peak in zip(optimizer.param_groups, _peaks(optimizer)):
        rate = lr * (own_peak / peak) if peak else own_peak
        group["lr"] = torch.full_like(group["lr"], rate) if isinstance(group["lr"], Tensor) else rate


def _to_bytes(value: Any) -> Tensor:
    file = io.BytesIO()
    torch.save(value, file)
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8)


def _from_bytes(packed: Tensor, device: torch.device) -> Any:
    """What lay on a GPU comes to this rank's. A tensor's subclass, as in torchao's states, looks up a torch.device."""
    gpus = [torch.device(kind, number) for kind in ("cuda", "mps") for number in range(64)]
    moves: Any = dict.fromkeys([*gpus, *map(str, gpus)], str(device))
    return torch.load(io.BytesIO(packed.numpy().tobytes()), moves, weights_only=True)


class State:
    """Saves and restores an optimizer. Make this before its first step.

    A plain one's state is kept by parameter name, which suits any number of ranks. Any other gives its own state_dict,
    which is kept as bytes, so that its classes are needed only to resume.
    """

    def __init__(self, optimizer: Any, model: nn.Module) -> None:
        kinds = [type(part) for part in (optimizer.parts if isinstance(optimizer, Several) else [optimizer])]
        self.optimizer, self.name = optimizer, " and ".join(kind.__name__ for kind in kinds)
        self._parameters = dict(bare(model).named_parameters())
        sharded = any(isinstance(parameter, DTensor) for parameter in self._parameters.values())
        if sharded and not set(kinds) <= set(_ELEMENTWISE):
            remedy = f"Drop --fsdp or, if its state has its parameters' shapes, add it to _ELEMENTWISE in {__file__}."
            raise UserError(f"the shards of {self.name}'s state cannot be joined for a checkpoint. {remedy}")
        _peaks(optimizer)
        self._as_built = [dict(group) for group in optimizer.param_groups]
        self.check()

    def is_plain(self) -> bool:
        if getattr(type(self.optimizer), "state_dict", None) is not optim.Optimizer.state_dict:
            return False
        state = self.optimizer.state
        values = (value for each in state.values() for value in each.values())
        by_parameter = state.keys() <= set(self._parameters.values())
        return by_parameter and all(type(value) in (Tensor, DTensor, *_SIMPLE) for value in values)

    def _parts(self) -> list[optim.Optimizer]:
        return [part for part in tree_leaves(vars(self.optimizer)) if isinstance(part, optim.Optimizer)]

    def _learned(self) -> list[dict[str, Any]]:
        """What the groups hold besides their settings. Those are left to train.py, where a reader may change them."""

        def is_a_setting(value: Any, as_built: Any) -> bool:
            return value is as_built and (type(value) in (*_SIMPLE, tuple) or callable(value))  # not changed in place

        return [
            {key: value for key, value in group.items() if key != "params" and not is_a_setting(value, built.get(key))}
            for group, built in zip(self.optimizer.param_groups, self._as_built)
        ]

    def _rest(self) -> Tensor:
        """All that is not kept by name."""
        own = None if self.is_plain() else self.optimizer.state_dict()
        return _to_bytes({"groups": self._learned(), "state_dict": own})

    def check(self) -> None:
        """That a checkpoint could be written now, and read."""
        remedy = "Give it a state_dict() of tensors, numbers, lists and dicts, and a load_state_dict()."
        with explain(f"{self.name} cannot be saved", remedy):
            _from_bytes(self._rest(), torch.device("cpu"))
            if not hasattr(self.optimizer, "load_state_dict"):
                raise TypeError("it cannot be loaded")
            if self.is_plain() and any(part.state is not self.optimizer.state for part in self._parts()):
                raise TypeError("its state_dict leaves out the optimizers that it holds")

    def gather(self, keep: bool) -> Checkpoint:
        """All ranks call this, to join FSDP's shards, but only one need `keep`."""
        state = self.optimizer.state if self.is_plain() else {}
        by_name = {
            name: {key: gathered(value, keep) for key, value in state.get(parameter, {}).items()}
            for name, parameter in self._parameters.items()
        }
        return Checkpoint(optimizer_class=self.name, optimizer=by_name, optimizer_rest=self._rest())

    def _load_state_dict(self, state: Any) -> None:
        """torch makes new groups as it loads. An object that listed its optimizers' groups once would keep the old."""
        parts = self._parts()
        listed, before = list(self.optimizer.param_groups), [part.param_groups for part in parts]
        self.optimizer.load_state_dict(state)
        if all(old is new for old, new in zip(listed, self.optimizer.param_groups)):
            for part, groups in zip(parts, before):
                for old, new in zip(groups, part.param_groups):
                    old.update(new)
                part.param_groups = groups

    def restore(self, checkpoint: Checkpoint, source: object) -> None:
        remedy = "Undo the edit to train.py, or use --init-from."
        if (then := checkpoint.get("optimizer_class", self.name)) != self.name:
            raise UserError(f"{source} was trained with {then}, and train.py has {self.name}. {remedy}")
        with explain(f"{source} has the state of another {self.name}", remedy):
            device = next(iter(self._parameters.values())).device
            rest = _from_bytes(checkpoint["optimizer_rest"], device) if "optimizer_rest" in checkpoint else {}
            if rest.get("state_dict") is not None:
                self._load_state_dict(rest["state_dict"])
        for name, parameter in self._parameters.items():
            for key, value in checkpoint["optimizer"][name].items():
                placed = placed_like(parameter, value) if isinstance(value, Tensor) else value
                self.optimizer.state[parameter][key] = placed
        for group, built, learned in zip(self.optimizer.param_groups, self._as_built, rest.get("groups", [])):
            group.update(built | learned)
