"""The paper's four error measures. Each leaves out the initial state, which is exact."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.nearest import nearest_latents
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .solution import Solution

VALUES_PER_CHUNK = 2**22  # States are decoded a few at a time, to limit the memory.


class TrajectoryPair(NamedTuple):
    """An approximate and an exact trajectory, on the same times and unknowns."""

    approximate_at: Callable[[slice], np.ndarray]  # from some steps to their states
    exact: np.ndarray  # (time, unknown)
    layout: Layout | None  # the finer of the two; None if both were plain arrays


def relative_error(
    solution: Any, truth: Any, *, per_channel: bool = False, per_field: bool = False
) -> Any:
    """The distance of a solution from the truth, over all steps.

    Parameters
    ----------
    solution : Solution or array_like
        The trajectory to judge, time first.
    truth : Solution or array_like
        A trajectory of the full model, time first.
    per_channel : bool
        Return an array with the error of each channel, or of each field if they are named.
    per_field : bool
        Return a dict with the error of each named field.

    Returns
    -------
    float
        Relative to the norm of `truth` over all steps after the initial state.

    Raises
    ------
    InputError
        If their shapes or times differ.

    Examples
    --------
    >>> relative_error([[1, 1], [3, 0]], [[1, 1], [3, 4]])
    0.8
    """
    approximate_at, exact, layout = paired(solution, truth)
    misfit = np.zeros(exact.shape[1])  # This and `size` are sums of squares, for each unknown.
    size = np.zeros(exact.shape[1])
    for steps in step_chunks(exact, first=1):
        difference = approximate_at(steps) - exact[steps]
        misfit += np.einsum("ij,ij->j", difference, difference)
        size += np.einsum("ij,ij->j", exact[steps], exact[steps])
    if not per_channel and not per_field:
        return float(_relative_norm(misfit.sum(), size.sum()))
    if layout is None:
        raise InputError("per_channel needs the channel layout; pass at least one Solution")
    errors = _relative_norm(layout.gather(misfit), layout.gather(size))
    if not per_field:
        return errors
    if not layout.fields:
        raise InputError("per_field needs named fields; pass fields= to FunctionModel")
    return dict(zip(layout.names, errors.tolist(), strict=True))


def paired(solution: Any, truth: Any) -> TrajectoryPair:
    """Two trajectories, each a `Solution` or an array. Raises if they cannot be compared."""
    exact = _states(truth, "truth")
    approximate_at: Callable[[slice], np.ndarray]
    if isinstance(solution, Solution):
        shape = (solution.times.size, solution.layout.n_dofs)
        approximate_at = solution.decode
    else:
        states = _states(solution, "solution")
        shape = states.shape
        approximate_at = states.__getitem__
    if shape != exact.shape:
        raise InputError(
            f"solution has shape {shape} but truth has {exact.shape}; solve both on one "
            "grid and the same times"
        )
    layouts = [value.layout for value in (solution, truth) if isinstance(value, Solution)]
    both_have_times = len(layouts) == 2
    if both_have_times and not np.allclose(solution.times, truth.times, rtol=1e-9, atol=0):
        raise InputError(
            f"solution ends at t = {solution.times[-1]:g} and truth at {truth.times[-1]:g}, "
            "and their times differ; solve both on the same times"
        )
    finer = max(
        layouts, key=lambda layout: (layout.n_quantities, bool(layout.fields)), default=None
    )
    return TrajectoryPair(approximate_at, exact, finer)


def pod_projection_error(manifold: Manifold, truth: Any) -> float:
    """The error of projecting on a POD basis. No model on that basis does better.

    Parameters
    ----------
    manifold : Manifold
        From `pod`.
    truth : Solution or array_like
        A trajectory of the full model, time first.

    Returns
    -------
    float
        Relative to the norm of `truth` over all steps after the initial state.

    Raises
    ------
    InputError
        If the manifold is not affine, or the shapes do not correspond.
    """
    states = _states(truth, "truth", manifold)
    if not manifold.decoder.is_affine:
        raise InputError(f"{manifold!r} is not affine; use manifold_projection_error")
    assert manifold.decoder.basis is not None
    basis, _ = np.linalg.qr(manifold.decoder.basis)
    offsets, size = _offsets(states, is_absolute=manifold.steady)
    projected = offsets @ basis @ basis.T
    return float(_relative_norm(np.sum((offsets - projected) ** 2), size))


def optimal_projection_error(truth: Any, dim: int) -> float:
    """The error of the best subspace for this very trajectory.

    Parameters
    ----------
    truth : Solution or array_like
        A trajectory of the full model, time first.
    dim : int
        The subspace's dimension.

    Returns
    -------
    float
        Relative to the norm of `truth` over all steps after the initial state.

    Raises
    ------
    InputError
        If `truth` is not a trajectory.
    """
    offsets, size = _offsets(_states(truth, "truth"), is_absolute=False)
    singular_values = np.linalg.svd(offsets, compute_uv=False)
    left_out = singular_values[checks.integer(dim, "dim") :]
    return float(_relative_norm(np.sum(left_out**2), size))


def manifold_projection_error(manifold: Manifold, truth: Any) -> float:
    """The error of the nearest points on a manifold, searched for from the encoder's.

    Parameters
    ----------
    manifold : Manifold
        Any manifold.
    truth : Solution or array_like
        A trajectory of the full model, time first.

    Returns
    -------
    float
        Relative to the norm of `truth` over all steps after the initial state.

    Raises
    ------
    InputError
        If the shapes do not correspond.
    """
    states = _states(truth, "truth", manifold)
    offsets, size = _offsets(states, is_absolute=manifold.is_absolute)
    misfit = 0.0
    chunk_size = max(1, VALUES_PER_CHUNK // (manifold.n_dofs * manifold.dim))
    for first in range(0, len(offsets), chunk_size):
        chunk = offsets[first : first + chunk_size]
        targets = chunk + manifold.origin
        nearest = nearest_latents(manifold.jets, targets, manifold.encode(chunk))
        misfit += np.sum((manifold.decode(nearest) - targets) ** 2)
    return float(_relative_norm(misfit, size))


def _states(value: Any, name: str, manifold: Manifold | None = None) -> np.ndarray:
    """The checked states, (time, unknown), of the argument `name`: a `Solution` or an array."""
    states = value.states if isinstance(value, Solution) else checks.finite_array(value, name)
    if states.ndim != 2 or states.size == 0:
        raise InputError(f"{name} has shape {states.shape}; expected (times, unknowns)")
    if manifold is not None and states.shape[1] != getattr(manifold, "n_dofs", None):
        raise InputError(f"{name} has {states.shape[1]} unknowns, unlike {manifold!r:.80}")
    return states


def step_chunks(states: np.ndarray, first: int) -> list[slice]:
    """Slices that cover the steps from `first`. A lone state is a steady solution, and counts."""
    n_times, n_dofs = states.shape
    chunk_size = max(1, VALUES_PER_CHUNK // n_dofs)
    starts = range(min(first, n_times - 1), n_times, chunk_size)
    return [slice(start, start + chunk_size) for start in starts]


def _offsets(states: np.ndarray, *, is_absolute: bool) -> tuple[np.ndarray, float]:
    """What a manifold must represent, (time, unknown), and the squared norm of those states.

    That is each later state less the first, or for an absolute manifold every whole state.
    """
    if is_absolute:
        return states, float(np.sum(states**2))
    later = states[1:]
    if len(later) == 0:
        raise InputError("truth has one state only; this measure needs a trajectory")
    return later - states[0], float(np.sum(later**2))


def _relative_norm(misfit: Any, size: Any) -> np.ndarray:
    """The error sqrt(misfit / size), from two sums of squares.

    Against a truth of zero, an exact answer has error 0 and any other infinity.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(misfit == 0, 0.0, np.sqrt(np.divide(misfit, size)))
