"""What readers return from train.py's build_optimizer."""

import torch
from torch.optim import SGD, AdamW, Optimizer


class Counting(SGD):
    """It keeps state in its groups, as Prodigy does, and a state that is no float."""

    def step(self):
        for group in self.param_groups:
            group["count"] = group.get("count", 0) + 1
            for parameter in group["params"]:
                state = self.state[parameter]
                state["votes"] = state.get("votes", 0) + parameter.grad.sign().to(torch.int8)
                parameter.data -= group["lr"] * (state["votes"] // 2) / group["count"]


class TensorRate(AdamW):
    """As torchao's, with one tensor for all groups."""

    def step(self):
        assert all(isinstance(group["lr"], torch.Tensor) for group in self.param_groups)
        super().step()


class Two:
    """Not an Optimizer, but with the interface of one."""

    def __init__(self, model, settings):
        matrices = [p for name, p in model.named_parameters() if "blocks" in name and p.ndim == 2]
        others = [p for name, p in model.named_parameters() if "blocks" not in name or p.ndim != 2]
        self.parts = [SGD(matrices, 0.1, momentum=0.9), AdamW(others, settings.lr)]

    @property
    def param_groups(self):
        return [group for part in self.parts for group in part.param_groups]

    def step(self):
        for part in self.parts:
            part.step()

    def zero_grad(self):
        for part in self.parts:
            part.zero_grad()

    def state_dict(self):
        return [part.state_dict() for part in self.parts]

    def load_state_dict(self, states):
        for part, state in zip(self.parts, states):
            part.load_state_dict(state)


class Listed(Two):
    param_groups = None

    def __init__(self, *args):
        super().__init__(*args)
        self.param_groups = super().param_groups


class Forgetful(Optimizer):
    def __init__(self, model, settings):
        super().__init__(model.parameters(), {"lr": settings.lr})
        self.inner = AdamW(self.param_groups)


OPTIMIZERS = {
    "state in its groups": lambda model, settings: Counting(model.parameters(), settings.lr),
    "a tensor for a rate": lambda model, settings: TensorRate(
        [{"params": [parameter]} for parameter in model.parameters()], torch.tensor(settings.lr)
    ),
    "two": Two,
    "two in a list": Listed,
    "a plain list": lambda model, settings: Two(model, settings).parts,
}
