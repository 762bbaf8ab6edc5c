"""The paper's four error measures. Each leaves out the initial state, which is exact."""

from typing import Any

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.nearest import nearest_latents
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .solution import Solution

VALUES_PER_CHUNK = 2**22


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
    rows, expected, layout = paired(solution, truth)
    misfit, size = np.zeros((2, expected.shape[1]))
    for span in spans_of(expected, 1):
        difference = rows(span) - expected[span]
        misfit += np.einsum("ij,ij->j", difference, difference)
        size += np.einsum("ij,ij->j", expected[span], expected[span])
    if not per_channel and not per_field:
        return float(_ratio(misfit.sum(), size.sum()))
    if layout is None:
        raise InputError("per_channel needs the channel layout; pass at least one Solution")
    errors = _ratio(layout.gather(misfit), layout.gather(size))
    if per_field and not layout.fields:
        raise InputError("per_field needs named fields; pass fields= to FunctionModel")
    return dict(zip(layout.names, errors.tolist(), strict=True)) if per_field else errors


def paired(solution: Any, truth: Any) -> tuple[Any, np.ndarray, Layout | None]:
    """What gives the first's states at some times, the second's states, and the finer layout."""
    expected = _states(truth, "truth")
    solutions = [each for each in (solution, truth) if isinstance(each, Solution)]
    if isinstance(solution, Solution):
        shape, rows = (solution.times.size, solution.layout.n_dofs), solution.decode
    else:
        states = _states(solution, "solution")
        shape, rows = states.shape, states.__getitem__  # type: ignore[assignment]
    if shape != expected.shape:
        raise InputError(
            f"solution has shape {shape} but truth has {expected.shape}; solve both on one "
            "grid and the same times"
        )
    if len(solutions) == 2 and not np.allclose(solution.times, truth.times, rtol=1e-9, atol=0):
        raise InputError(
            f"solution ends at t = {solution.times[-1]:g} and truth at {truth.times[-1]:g}, "
            "and their times differ; solve both on the same times"
        )
    layouts = (each.layout for each in solutions)
    return (
        rows,
        expected,
        max(layouts, key=lambda each: (each.n_quantities, bool(each.fields)), default=None),
    )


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
    basis = np.linalg.qr(manifold.decoder.basis)[0]
    offsets, size = _offsets(states, manifold.steady)
    return float(_ratio(np.sum((offsets - offsets @ basis @ basis.T) ** 2), size))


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
    offsets, size = _offsets(_states(truth, "truth"), steady=False)
    values = np.linalg.svd(offsets, compute_uv=False)
    return float(_ratio(np.sum(values[checks.integer(dim, "dim") :] ** 2), size))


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
    offsets, size = _offsets(_states(truth, "truth", manifold), manifold.is_absolute)
    misfit = 0.0
    step = max(1, VALUES_PER_CHUNK // (manifold.n_dofs * manifold.dim))
    for first in range(0, len(offsets), step):
        part = offsets[first : first + step]
        targets = part + manifold.origin
        nearest = nearest_latents(manifold.jets, targets, manifold.encode(part))
        misfit += np.sum((manifold.decode(nearest) - targets) ** 2)
    return float(_ratio(misfit, size))


def _states(value: Any, name: str, manifold: Manifold | None = None) -> np.ndarray:
    states = value.states if isinstance(value, Solution) else checks.finite_array(value, name)
    if states.ndim != 2 or states.size == 0:
        raise InputError(f"{name} has shape {states.shape}; expected (times, unknowns)")
    if manifold is not None and states.shape[1] != getattr(manifold, "n_dofs", None):
        raise InputError(f"{name} has {states.shape[1]} unknowns, unlike {manifold!r:.80}")
    return states


def spans_of(states: np.ndarray, first: int) -> list[slice]:
    """Runs of the steps from `first`. A lone state is a steady solution, and counts."""
    step = max(1, VALUES_PER_CHUNK // states.shape[1])
    return [slice(i, i + step) for i in range(min(first, len(states) - 1), len(states), step)]


def _offsets(states: np.ndarray, steady: bool) -> tuple[np.ndarray, float]:
    counted = states if steady else states[1:]
    if len(counted) == 0:
        raise InputError("truth has one state only; this measure needs a trajectory")
    return (counted if steady else counted - states[0]), float(np.sum(counted**2))


def _ratio(misfit: Any, size: Any) -> np.ndarray:
    """Against a truth of zero, an exact answer has error 0 and any other infinity."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(misfit == 0, 0.0, np.sqrt(np.divide(misfit, size)))
