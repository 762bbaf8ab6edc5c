"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each weight's gradient statistics.

These fits are smooth and ill-conditioned, and plain Adam stalls well short of what the networks
can represent. PyTorch does not ship this optimiser.

The state of a weight has these entries, which checkpoints hold by name:

    step        the number of updates
    mean        the running mean of the gradient
    square      the running mean square of the gradient, in the eigenbasis
    gram<i>     the running Gram matrix of the gradient along the axis i
    basis<i>    its eigenvectors
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

BETA_1 = 0.95  # Adam's decay of the mean
BETA_2 = 0.99  # and that of the squares
STEPS_PER_REFRESH = 20  # of the eigenvectors
LONGEST_AXIS = 600  # A longer one is not rotated.

State = dict[str, Any]


class Soap(torch.optim.Optimizer):
    """The optimiser, with the interface of torch's own."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                _update(weight, self.state[weight], group["lr"])


def _update(weight: Tensor, state: State, learning_rate: float) -> None:
    """Take one step of Adam for one weight, in its eigenbasis."""
    assert weight.grad is not None
    # The axes of a convolution's kernel count as one.
    gradient = weight.grad.flatten(2) if weight.ndim > 3 else weight.grad
    if not state:
        state["step"] = torch.zeros(())
        state["mean"] = gradient.new_zeros(gradient.shape)
        state["square"] = gradient.new_zeros(gradient.shape)
    state["step"] += 1
    step = int(state["step"])
    _update_bases(state, gradient, step)
    bases = [state.get(f"basis{axis}") for axis in range(gradient.ndim)]

    state["mean"].lerp_(gradient, 1 - BETA_1)
    rotated = _rotate(gradient, bases)
    state["square"].mul_(BETA_2).addcmul_(rotated, rotated, value=1 - BETA_2)
    direction = _rotate(state["mean"], bases) / state["square"].sqrt().add_(1e-12)
    # Adam's ratio is below 2, except where round-off is divided by no gradient at all.
    direction.clamp_(-2, 2)
    direction = _rotate(direction, [None if basis is None else basis.T for basis in bases])
    # The first basis comes from the first gradient alone, which it would overfit.
    if step > 1:
        bias_correction = (1 - BETA_2**step) ** 0.5 / (1 - BETA_1**step)
        weight.add_(direction.reshape(weight.shape), alpha=-learning_rate * bias_correction)


def _update_bases(state: State, gradient: Tensor, step: int) -> None:
    """Add every other gradient to the Gram matrices, and now and then follow their eigenvectors."""
    axes = [axis for axis, length in enumerate(gradient.shape) if 1 < length <= LONGEST_AXIS]
    if step % 2 == 1:
        for axis in axes:
            rows = gradient.movedim(axis, 0).reshape(gradient.shape[axis], -1)
            if step == 1:
                state[f"gram{axis}"] = rows @ rows.T
                state[f"basis{axis}"] = _eigenvectors(state[f"gram{axis}"])
            state[f"gram{axis}"].addmm_(rows, rows.T, beta=BETA_2**2)
    if step % STEPS_PER_REFRESH == 0:
        for axis in axes:
            _refresh_basis(state, axis)


def _eigenvectors(gram: Tensor) -> Tensor:
    """As columns, with the largest eigenvalue first."""
    return torch.linalg.eigh(gram.double()).eigenvectors.flip(1).to(gram.dtype).contiguous()


def _refresh_basis(state: State, axis: int) -> None:
    """Take one step of orthogonal iteration, keeping Adam's statistics with their vectors."""
    basis = state[f"basis{axis}"]
    image = state[f"gram{axis}"] @ basis
    eigenvalues = (basis * image).sum(dim=0)
    order = eigenvalues.argsort(descending=True)
    state["square"] = state["square"].index_select(axis, order)
    # The shift keeps directions without gradient where they are, instead of at round-off.
    shifted = image / eigenvalues.max().clamp(min=1e-30) + 1e-7 * basis
    state[f"basis{axis}"] = torch.linalg.qr(shifted[:, order]).Q.contiguous()


def _rotate(x: Tensor, bases: list[Tensor | None]) -> Tensor:
    """Multiply `x` along each axis by that axis's basis. None stands for the identity."""
    shape = x.shape
    if len(shape) <= 2:  # A small network's time goes on the number of calls.
        if bases[-1] is not None:
            x = x @ bases[-1]
        if len(shape) == 2 and bases[0] is not None:
            x = bases[0].T @ x
        return x
    # Each round contracts the first axis and puts it last, which in the end restores their order.
    for length, basis in zip(shape, bases, strict=True):
        x = x.reshape(length, -1).T
        if basis is not None:
            x = x @ basis
    return x.reshape(shape)
