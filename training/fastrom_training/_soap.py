"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each weight's gradient statistics.

These fits are smooth and ill-conditioned, and plain Adam stalls well short of what the networks
can represent. PyTorch does not ship this optimiser.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.95, 0.99
STEPS_PER_ROTATION = 20
LONGEST_AXIS = 600


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                self._update(weight, self.state[weight], group["lr"])

    def _update(self, weight: Tensor, state: dict[str, Any], rate: float) -> None:
        assert weight.grad is not None
        gradient = weight.grad.flatten(2) if weight.ndim > 3 else weight.grad
        axes = [i for i, n in enumerate(gradient.shape) if 1 < n <= LONGEST_AXIS]
        if not state:
            state["step"] = torch.zeros(())
            state["mean"], state["square"] = gradient.new_zeros((2, *gradient.shape)).unbind()
        state["step"] += 1
        count = int(state["step"])
        if count % 2 == 1:
            for i in axes:
                rows = gradient.movedim(i, 0).reshape(gradient.shape[i], -1)
                if count == 1:
                    state[f"gram{i}"] = rows @ rows.T
                    state[f"basis{i}"] = _eigenvectors(state[f"gram{i}"])
                state[f"gram{i}"].addmm_(rows, rows.T, beta=MEMORY**2)
        if count % STEPS_PER_ROTATION == 0:
            for i in axes:
                _refresh(state, i)
        bases = [state.get(f"basis{i}") for i in range(gradient.ndim)]
        state["mean"].lerp_(gradient, 1 - MOMENTUM)
        rotated = _rotate(gradient, bases)
        state["square"].mul_(MEMORY).addcmul_(rotated, rotated, value=1 - MEMORY)
        direction = _rotate(state["mean"], bases) / state["square"].sqrt().add_(1e-12)
        # Adam's ratio is below 2, except where round-off is divided by no gradient at all.
        direction.clamp_(-2, 2)
        direction = _rotate(direction, [None if q is None else q.T for q in bases])
        # The first basis comes from the first gradient alone, which it would overfit.
        if count > 1:
            correction = (1 - MEMORY**count) ** 0.5 / (1 - MOMENTUM**count)
            weight.add_(direction.reshape(weight.shape), alpha=-rate * correction)


def _eigenvectors(gram: Tensor) -> Tensor:
    return torch.linalg.eigh(gram.double()).eigenvectors.flip(1).to(gram.dtype).contiguous()


def _refresh(state: dict[str, Any], axis: int) -> None:
    """One step of orthogonal iteration, keeping Adam's statistics with their vectors."""
    basis = state[f"basis{axis}"]
    image = state[f"gram{axis}"] @ basis
    values = (basis * image).sum(dim=0)
    order = values.argsort(descending=True)
    state["square"] = state["square"].index_select(axis, order)
    # The shift keeps directions without gradient where they are, instead of at round-off.
    shifted = image / values.max().clamp(min=1e-30) + 1e-7 * basis
    state[f"basis{axis}"] = torch.linalg.qr(shifted[:, order]).Q.contiguous()


def _rotate(x: Tensor, bases: list[Tensor | None]) -> Tensor:
    """Multiply along each axis. Contracting the first and appending it restores their order."""
    shape = x.shape
    if len(shape) <= 2:  # A small network's time goes on the number of calls.
        x = x if bases[-1] is None else x @ bases[-1]
        return x if len(shape) == 1 or bases[0] is None else bases[0].T @ x
    for n, basis in zip(shape, bases, strict=True):
        x = x.reshape(n, -1).T
        x = x if basis is None else x @ basis
    return x.reshape(shape)
