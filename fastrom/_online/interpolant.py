"""Latent trajectories as a function of mu, without any equations.

Radial basis functions, with a polynomial, interpolate the runs' whole latent paths. Their argument
is mu, scaled so that the runs fill the unit cube.
"""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.linalg

from fastrom._manifolds.coverage import range_warning
from fastrom._manifolds.manifold import Manifold
from fastrom._models.sample import Case, Part
from fastrom._solvers.grid import interpolation
from fastrom._solvers.state import STEP_LOG
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.parameter_box import ParameterBox
from fastrom._support.paths import PathLike

from .solution import Solution, Stats

# A point this many times farther from the data than they are from each other is in a hole.
HOLE_FACTOR = 1.5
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
    parameters: np.ndarray  # (run, parameter)
    times: np.ndarray
    # (run, time, dim + start mode): the latent state, then the initial state's coefficients.
    paths: np.ndarray
    start_modes: np.ndarray  # (unknown, start mode)
    kernel: str  # a key of KERNELS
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
        """The bounds of the runs' parameters."""
        return ParameterBox(self.parameters.min(axis=0), self.parameters.max(axis=0))

    def fit(self, runs: Any, kernel: str) -> Any:
        """A function from the unit cube to flattened paths, through those of `runs`."""
        from scipy.interpolate import RBFInterpolator  # slow to import

        paths = self.paths[runs]
        if not self._fixes_polynomial(runs, kernel):
            raise np.linalg.LinAlgError("these runs do not fix the polynomial")
        points = self.box.to_unit(self.parameters[runs])
        return RBFInterpolator(points, paths.reshape(len(paths), -1), kernel=kernel)

    def solve(self, mu: Any, times: np.ndarray | None) -> Solution:
        """The solution at `mu`, and at `times` or else the data's own."""
        path_at = self._path_function  # The first call fits it, which is not timed.
        began = time.perf_counter()
        mu = checks.vector(mu, "mu", self.parameters.shape[1])
        path = path_at(self.box.to_unit(mu[None])).reshape(self.paths.shape[1:])
        if times is None:
            times = self.times
        elif not np.array_equal(times, self.times):
            self._require_within_data(times)
            path = interpolation(self.times, times, order=3) @ path
        seconds = time.perf_counter() - began
        warning = self._parameter_warning(mu)
        return Solution(
            mu=mu,
            times=times.copy(),
            stats=Stats(seconds=seconds, device="cpu", log=np.zeros(0, dtype=STEP_LOG)),
            layout=self.manifold.layout,
            case=Case(mu),
            rom=self,
            latent=path,
            error_estimate=None if self.manifold.time_parameter_coordinates else self.error,
            warnings={"parameter": warning} if warning else {},
        )

    def reconstruct(
        self,
        case: Case,
        latent: np.ndarray,
        rows: np.ndarray | None = None,
        dtype: Any = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """The full states, (time, row), of a path, as in `ReducedModel.reconstruct`."""
        dim = self.manifold.dim
        # The start's coefficients are the same at every time. The sum allows for no times at all.
        start_coefficients = latent[:1, dim:].sum(axis=0)
        start_modes = self.start_modes if rows is None else self.start_modes[rows]
        start = start_modes @ start_coefficients
        view = self.manifold.on(None if rows is None else Part(rows))
        return view.states(np.ascontiguousarray(latent[:, :dim]), start, dtype, out)

    def outputs(self, *_: Any, **__: Any) -> None:
        """Always None: without a model there are no outputs."""
        return None

    def __repr__(self) -> str:
        kind = "training" if self.manifold.time_parameter_coordinates else "cross-validated"
        return (
            f"<Interpolant: {len(self.paths)} runs on {self.manifold!r}, {kind} error "
            f"{self.error:.1e}>"
        )

    @cached_property
    def _path_function(self) -> Any:
        """The fit through all runs."""
        all_runs = slice(None)
        # An earlier release may have saved a kernel whose polynomial they do not fix.
        kernels = (self.kernel, *KERNELS)
        kernel = next(name for name in kernels if self._fixes_polynomial(all_runs, name))
        return self.fit(all_runs, kernel)

    def _fixes_polynomial(self, runs: Any, kernel: str) -> bool:
        """Whether `runs` determine the kernel's polynomial.

        Two levels of a parameter, for one, say nothing of its square.
        """
        degree = KERNELS[kernel]
        points = 2 * self.box.to_unit(self.parameters[runs]) - 1
        n_points, n_variables = points.shape
        if math.comb(n_variables + degree, degree) > n_points:
            return False
        factors = np.c_[np.ones(n_points), points]
        monomials = [
            factors[:, list(columns)].prod(axis=1)
            for columns in combinations_with_replacement(range(1 + n_variables), degree)
        ]
        singular_values = np.linalg.svd(monomials, compute_uv=False)
        return bool(singular_values[-1] > FLAT * singular_values[0])

    def _require_within_data(self, times: np.ndarray) -> None:
        slack = 1e-9 * np.ptp(self.times) if self.times.size > 1 else 0.0
        if times[0] < self.times[0] - slack or times[-1] > self.times[-1] + slack:
            raise InputError(
                f"the times {times[0]:g} to {times[-1]:g} reach outside the data's "
                f"{self.times[0]:g} to {self.times[-1]:g}, and interpolation knows nothing "
                "there; shorten them"
            )

    def _parameter_warning(self, mu: np.ndarray) -> str:
        """A sentence if `mu` is where leaving runs out cannot have shown the error."""
        bounds = np.array([self.box.low, self.box.high])
        out_of_bounds = range_warning("mu[{}]", mu, mu, bounds, margin=1e-9)
        if out_of_bounds:
            return out_of_bounds
        points = self._points
        point = self.box.to_unit(mu[None])[0]
        if np.linalg.norm(points - point, axis=1).min() > HOLE_FACTOR * self._spacing:
            return f"mu={mu.tolist()} is far from all of the data, though inside their bounds"
        is_interior = np.abs(2 * point - 1) < 1 - FLAT
        between_levels = np.flatnonzero(self.box.varies)[self._has_two_levels & is_interior]
        if between_levels.size:
            return (
                f"the runs have only two values of mu[{between_levels[0]}], so the error between "
                "them is unknown; add a third"
            )
        off_the_data = np.abs(self._unspanned_directions @ (point - points[0]))
        if off_the_data.max(initial=0) > math.sqrt(FLAT):
            return (
                f"the runs' parameters lie on a line or a plane, and mu={mu.tolist()} is off it; "
                "add runs beside it"
            )
        return ""

    @cached_property
    def _points(self) -> np.ndarray:
        """The runs in the unit cube, (run, parameter that varies)."""
        return self.box.to_unit(self.parameters)

    @cached_property
    def _has_two_levels(self) -> np.ndarray:
        """For each axis of the cube, whether every run is at one of its ends."""
        return (np.abs(2 * self._points - 1) > 1 - FLAT).all(axis=0)

    @cached_property
    def _unspanned_directions(self) -> np.ndarray:
        """The directions in which the runs do not differ, (direction, axis of the cube)."""
        return scipy.linalg.null_space(self._points - self._points[0], rcond=FLAT).T

    @cached_property
    def _spacing(self) -> float:
        """The largest distance from a run to its nearest neighbour."""
        distances = np.linalg.norm(self._points[:, None] - self._points, axis=2)
        return float(np.sort(distances, axis=1)[:, 1].max())
