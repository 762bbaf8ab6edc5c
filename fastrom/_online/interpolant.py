"""Latent trajectories as a function of mu, without any equations."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.linalg

from fastrom._manifolds.coverage import outside
from fastrom._manifolds.manifold import Manifold
from fastrom._models.sample import Case, Part
from fastrom._solvers.grid import interpolation, time_grid
from fastrom._solvers.state import STEP_LOG
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.parameter_box import ParameterBox
from fastrom._support.paths import PathLike

from .solution import Solution, Stats

# A point this many times farther from the data than they are from each other is in a hole.
HOLE = 1.5
# Each kernel, smoothest first, and the degree of the polynomial that goes with it.
KERNELS = {"quintic": 2, "cubic": 1, "thin_plate_spline": 1, "linear": 0}
# Of the unit cube: less than this is no direction that the data span.
FLAT = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Interpolant:
    """What `interpolate` returns. Pass it to `solve` or `solve_many`, with or without times.

    Attributes
    ----------
    error : float
        The largest `relative_error` of a run that was left out of the fit. The manifold has seen
        every run, so a manifold of many dimensions can flatter it. On a coordinate manifold it is
        only the training error, and solutions carry no estimate.
    """

    manifold: Manifold
    parameters: np.ndarray
    times: np.ndarray
    # (run, time, dim + start mode): the latent state, then the initial state's coefficients.
    paths: np.ndarray
    start_modes: np.ndarray  # (unknown, start mode)
    kernel: str
    error: float

    def save(self, path: PathLike) -> None:
        """Write one file that `load` opens.

        Parameters
        ----------
        path : path-like
            The file.

        Raises
        ------
        FastromError
            If the file cannot be written. An older file is then left intact.
        """
        import_module("fastrom._formats.interpolant_file").save(self, path)

    @cached_property
    def box(self) -> ParameterBox:
        return ParameterBox(self.parameters.min(axis=0), self.parameters.max(axis=0))

    def fit(self, runs: Any, kernel: str) -> Any:
        """A function from the unit cube to flattened paths, through those of `runs`."""
        from scipy.interpolate import RBFInterpolator  # slow to import

        paths = self.paths[runs]
        if not self.fixes(runs, kernel):
            raise np.linalg.LinAlgError("these runs do not fix the polynomial")
        return RBFInterpolator(
            self.box.to_unit(self.parameters[runs]), paths.reshape(len(paths), -1), kernel=kernel
        )

    def fixes(self, runs: Any, kernel: str) -> bool:
        """Two levels of a parameter, for one, say nothing of its square."""
        points = 2 * self.box.to_unit(self.parameters[runs]) - 1
        factors = np.c_[np.ones(len(points)), points]
        if math.comb(points.shape[1] + KERNELS[kernel], KERNELS[kernel]) > len(points):
            return False
        powers = combinations_with_replacement(range(factors.shape[1]), KERNELS[kernel])
        values = np.linalg.svd(
            [factors[:, list(each)].prod(axis=1) for each in powers], compute_uv=False
        )
        return bool(values[-1] > FLAT * values[0])

    def _unchecked(self, mu: np.ndarray) -> str:
        """Where leaving runs out cannot have shown the error."""
        points, point = self.box.to_unit(self.parameters), self.box.to_unit(mu[None])[0]
        if np.linalg.norm(points - point, axis=1).min() > HOLE * self._spacing:
            return f"mu={mu.tolist()} is far from all of the data, though inside their bounds"
        two_levels, unspanned = self._gaps
        for i in np.flatnonzero(self.box.varies)[two_levels & (np.abs(2 * point - 1) < 1 - FLAT)]:
            return (
                f"the runs have only two values of mu[{i}], so the error between them is unknown; "
                "add a third"
            )
        if np.abs(unspanned @ (point - points[0])).max(initial=0) > math.sqrt(FLAT):
            return (
                f"the runs' parameters lie on a line or a plane, and mu={mu.tolist()} is off it; "
                "add runs beside it"
            )
        return ""

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters that have two levels, and the directions that the runs do not span."""
        points = self.box.to_unit(self.parameters)
        return (np.abs(2 * points - 1) > 1 - FLAT).all(axis=0), scipy.linalg.null_space(
            points - points[0], FLAT
        ).T

    def solve(self, mu: Any, times: np.ndarray | None) -> Solution:
        fitted, began = self._fitted, time.perf_counter()
        mu = checks.vector(mu, "mu", self.parameters.shape[1])
        point = self.box.to_unit(mu[None])
        path = fitted(point).reshape(self.paths.shape[1:])
        if times is not None and not np.array_equal(times, self.times):
            slack = 1e-9 * np.ptp(self.times) if self.times.size > 1 else 0.0
            if times[0] < self.times[0] - slack or times[-1] > self.times[-1] + slack:
                raise InputError(
                    f"the times {times[0]:g} to {times[-1]:g} reach outside the data's "
                    f"{self.times[0]:g} to {self.times[-1]:g}, and interpolation knows nothing "
                    "there; shorten them"
                )
            path = interpolation(self.times, times, 3) @ path
        stats = Stats(time.perf_counter() - began, "cpu", np.zeros(0, dtype=STEP_LOG))
        solution = Solution(
            mu,
            (self.times if times is None else times).copy(),
            stats,
            self.manifold.layout,
            case=Case(mu),
            rom=self,
            latent=path,
        )
        solution.error_estimate = None if self.manifold.time_parameter_coordinates else self.error
        complaint = outside("mu[{}]", mu, mu, np.array([self.box.low, self.box.high]), 1e-9)
        complaint = complaint or self._unchecked(mu)
        solution.warnings = {"parameter": complaint} if complaint else {}
        return solution

    def reconstruct(
        self,
        case: Case,
        latent: np.ndarray,
        rows: np.ndarray | None = None,
        dtype: Any = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        dim = self.manifold.dim
        start = (self.start_modes if rows is None else self.start_modes[rows]) @ latent[
            :1, dim:
        ].sum(axis=0)
        return self.manifold.on(None if rows is None else Part(rows)).states(
            np.ascontiguousarray(latent[:, :dim]), start, dtype, out
        )

    def outputs(self, *_: Any) -> None:
        return None

    def __repr__(self) -> str:
        kind = "training" if self.manifold.time_parameter_coordinates else "cross-validated"
        return (
            f"<Interpolant: {len(self.paths)} runs on {self.manifold!r}, {kind} error "
            f"{self.error:.1e}>"
        )

    @cached_property
    def _fitted(self) -> Any:
        fixed = (name for name in (self.kernel, *KERNELS) if self.fixes(slice(None), name))
        return self.fit(slice(None), next(fixed))  # An earlier release may have saved another.

    @cached_property
    def _spacing(self) -> float:
        points = self.box.to_unit(self.parameters)
        return float(np.sort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, 1].max())


def wanted_times(
    dt: Any, n_steps: Any, times: Any, steady: bool, t_eval: Any, inputs: Any, sensitivities: bool
) -> np.ndarray | None:
    """From the arguments of `solve`. None stands for the data's own."""
    if inputs is not None or sensitivities:
        raise InputError(
            "an interpolant takes no inputs and has no sensitivities; use a reduced model"
        )
    if dt is None and n_steps is None and times is None and not steady:
        return None if t_eval is None else checks.increasing(t_eval, "t_eval")
    return time_grid(dt, n_steps, times=times, steady=steady, t_eval=t_eval).output_times
