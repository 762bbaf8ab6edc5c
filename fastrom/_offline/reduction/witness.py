"""Holding a reduction to the user's own code, rather than to our trace of it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._models.step import StepModel
from fastrom._models.traced import TracedModel
from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import InputError
from fastrom._tracing.verify import Probe, disagreement

AUDITED_STATES = 12
# Two calls may differ by this share of the tolerance in what they change, as when a solver inside
# starts from its last result.
REPEATABLE, ROUND_OFFS = 0.05, 1e3


class Witness(TracedModel):
    """The user's functions. The trace lends its Jacobian, which changes no converged step."""

    is_compiled = False

    def __init__(self, original: Model, traced: TracedModel) -> None:
        vars(self).update(vars(traced), original=original)

    original: Model

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        return self.original.initial_state(mu)

    def precision(self, x: np.ndarray, case: Case) -> float:
        return self.original.precision(x, case)

    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        traced_values, traced_jacobian = super().bind_full(batch, state, np.empty_like(out), scales)

        def jacobian() -> Any:
            traced_values()
            return traced_jacobian()

        return self.original.bind_full(batch, state, out, scales)[0], jacobian


def witness(original: Model, used: Model) -> Model:
    return (
        Witness(original, used)
        if used is not original and isinstance(used, TracedModel)
        else original
    )


def audit(original: Model, traced: Model, run: Snapshots) -> str:
    """Why the trace differs from the user's velocity along a run, or nothing."""
    if traced is original or not isinstance(traced, TracedModel):
        return ""
    points = _along(original, run)
    precision = original.precision(points[0].x, Case(points[0].mu, points[0].t, points[0].u))
    original.initial_state(points[0].mu)
    return disagreement(
        traced.programs["velocity"],
        lambda p: original.velocity(*p),
        ([p] for p in points * (1 + (len(points) == 1))),
        precision,
    )


def require_repeatable(model: Model, run: Snapshots, tolerance: float) -> None:
    """A model whose calls depend on earlier ones, or on chance, has no reduced model."""
    points, kind = _along(model, run), "step" if isinstance(model, StepModel) else "velocity"
    call: Callable[[Probe], np.ndarray] = (
        (lambda p: model.advance(*p) - p.x)
        if isinstance(model, StepModel)
        else (lambda p: model.velocity(*p))
    )
    model.initial_state(points[0].mu)
    with suppress(ArithmeticError), np.errstate(all="ignore"):
        forwards, backwards = (
            np.array([call(p) for p in points]),
            np.array([call(p) for p in points[::-1]])[::-1],
        )
        sizes, gaps, levels = (
            run.layout.gather(np.abs(each).max(axis=0), np.max)
            for each in (forwards, forwards - backwards, run.trajectory(0))
        )
        noise = ROUND_OFFS * np.finfo(float).eps * (levels if kind == "step" else sizes)
        if not (differs := gaps > REPEATABLE * tolerance * sizes + noise).any():
            return
        name, same = (
            run.layout.quantity_names[differs.argmax()],
            [call(points[-1]) for _ in range(4)],
        )
        cause = (
            "It keeps values from one call to the next, such as an earlier state or a peak; "
            "make those a part of the state"
            if np.array_equal(same[-2], same[-1])
            else "It draws random numbers, or keeps a clock or other values of its own; draw the "
            "numbers once or pass them as inputs, use t, and make all else a part of the "
            "state"
        )
        raise InputError(
            f"the {kind} gave two results for one state, time and mu: {name!r} differs by "
            f"{(gaps / np.maximum(sizes, 1e-300))[differs.argmax()]:.2g} of its change. {cause}"
        )


def _along(model: Model, run: Snapshots) -> list[Probe]:
    assert run.parameters is not None
    last = max(run.offsets[1] - 1 - (model.dt is not None), 0)  # No step starts at the end.
    rows = np.unique(np.linspace(0, last, AUDITED_STATES).astype(int))
    times = np.zeros(rows.size) if run.times is None or run.steady else run.times[rows]
    inputs = run.signal(0, model.n_inputs).at(times)
    return [
        Probe(x.copy(), float(t), run.parameters[0], u)
        for x, t, u in zip(run.read(rows), times, inputs, strict=True)
    ]
