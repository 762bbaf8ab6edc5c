"""The reduced model: a manifold, and a rule that advances its latent state."""

import copy
from collections import deque
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.view import View
from fastrom._models.base import Model
from fastrom._models.outputs import evaluate_outputs
from fastrom._models.sample import Case, Part, Sample, Start
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import InputError
from fastrom._support.paths import PathLike

from .indicator import Calibration
from .ode import LatentODE
from .report import Report
from .rules import Rule
from .rules.projected import Projected
from .rules.sampling import Sampling

IDLE_LOOPS = 4  # time loops that a reduced model keeps for later solves


class Remembered(NamedTuple):
    """The time arguments that `reduce` was given, and how it chose to meet them."""

    asked: TimeGrid  # what the user gave
    used: TimeGrid  # what is solved on in its place
    tolerance: float | None  # of the nonlinear solver


class _PartDecoder(NamedTuple):
    """Decodes latent states on a part of the state: x = start + the manifold's offset."""

    view: View
    start: Start | None  # None if the manifold gives whole states

    def states(
        self, case: Case, latent: np.ndarray, dtype: Any = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The states, (time, part), of `latent`, (time, dim)."""
        start = 0.0 if self.start is None else self.start.value(case)
        return self.view.states(latent, start, dtype, out)

    def derivatives(
        self, case: Case, latent: np.ndarray, latent_derivatives: np.ndarray
    ) -> np.ndarray:
        """The states' derivatives by mu, (parameter, time, part)."""
        of_offsets = self.view.derivatives(latent, latent_derivatives)
        of_start = 0.0 if self.start is None else self.start.derivatives(case)[:, None]
        return of_offsets + of_start


class ReducedModel:
    """A model projected onto a manifold. Pass it to `solve` as you would the model.

    Parameters
    ----------
    model : Model
        The full model.
    manifold : Manifold
        From `pod`, `fastrom_training.train` or `manifold_from_onnx`.
    projection : str
        "lspg" minimises each step's residual. "galerkin" projects the velocity on the tangent.
    device : str
        Where the decoder runs: "cpu", "cuda", or "auto" for CUDA if it works and pays.
    weights : array_like, mapping, sparse matrix, None or "auto"
        The norm is sqrt(r^T W r), with W given per channel or field, per unknown or as a matrix.
        None is the plain 2-norm, and "auto" scales channels or fields as the manifold's training
        did.
    conserve : int or array_like of int, optional
        For LSPG, keeps the residual's sum over each subdomain and channel at zero. It is a number
        of equal runs of cells, or each cell's subdomain.

    Attributes
    ----------
    model, manifold, projection
        As given.
    sampling
        What `hyperreduce` chose, or None.
    report : Report or None
        What `reduce` found.

    Raises
    ------
    InputError
        If the parts do not fit each other.
    FastromError
        If `device` is "cuda" and no GPU works.

    Examples
    --------
    >>> import fastrom
    >>> model, time = fastrom.problems.Burgers1D(48), {"dt": 0.25, "n_steps": 20}
    >>> snapshots = fastrom.collect(model, [(4.5, 0.02), (5.0, 0.02)], **time)
    >>> rom = ReducedModel(model, fastrom.pod(snapshots, 10))
    >>> fastrom.solve(rom, (4.7, 0.02), **time).latent.shape
    (21, 10)
    """

    def __init__(
        self,
        model: Model,
        manifold: Manifold,
        projection: str = "lspg",
        device: str = "auto",
        *,
        weights: Any = "auto",
        conserve: Any = None,
    ) -> None:
        rule = Projected.checked(
            model, manifold, name=projection, device=device, weights=weights, conserve=conserve
        )
        self._adopt(rule)

    @staticmethod
    def of(rule: Rule) -> "ReducedModel":
        """The reduced model with any rule. The constructor makes only projections."""
        rom = object.__new__(ReducedModel)
        ReducedModel._adopt(rom, rule)
        return rom

    def _adopt(self, rule: Rule) -> None:
        """Set every attribute, for a new model with this rule."""
        self.rule = rule
        self.model = rule.model
        self.manifold = rule.manifold
        self.layout = rule.layout
        self.projection = rule.name
        self.sampling = rule.sampling
        self.remembered: Remembered | None = None
        self.report: Report | None = None
        self.calibration: Calibration | None = None
        self._decoders: dict[str, Any] = {}  # for the last "rows", and for the "outputs"
        self.idle_loops: deque[tuple[Any, TimeLoop]] = deque(maxlen=IDLE_LOOPS)

    @property
    def device(self) -> str:
        """Where its solves run: "cpu" or "cuda"."""
        return self.rule.device_in_use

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
        import_module("fastrom._formats.model_file").save(self, path)

    def ode(self, mu: ArrayLike, inputs: Any = None) -> LatentODE:
        """A Galerkin model's right-hand side, as `scipy.integrate.solve_ivp` takes it.

        Parameters
        ----------
        mu : array_like
            The parameter vector.
        inputs : optional
            As in `solve`.

        Returns
        -------
        callable
            `ode(t, z)`, with the start `ode.initial`, and `ode.decode(z)` for full states.

        Raises
        ------
        InputError
            If the projection is not Galerkin, or the manifold is steady.
        """
        if not self.rule.has_velocity:
            raise InputError(
                f"{self!r} has no right-hand side; use projection='galerkin' on a manifold "
                "trained on trajectories, and an invertible mass matrix"
            )
        case = Case(self.model.checked_mu(mu))
        signal = self.model.signal(inputs)
        problem = self.rule.problem([case])
        return LatentODE(problem, case.mu, signal, partial(self.reconstruct, case))

    def __repr__(self) -> str:
        cells = "" if self.sampling is None else f", sampled on {self.sampling}"
        return f"<ReducedModel: {self.projection} of {self.model!r} on {self.manifold!r}{cells}>"

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts with empty caches, which hold bound kernels and sessions."""
        return vars(self) | {"_decoders": {}, "idle_loops": deque(maxlen=IDLE_LOOPS)}

    @property
    def projected(self) -> Projected:
        """Its rule, for what only a projection can do."""
        if not isinstance(self.rule, Projected):
            raise InputError(
                f"{self!r} does not evaluate the model's equations, so this does not apply to it; "
                "make a projection with fastrom.ReducedModel(model, manifold)"
            )
        return self.rule

    def with_sampling(self, sampling: Sampling | None) -> "ReducedModel":
        """A new model with this sampling. It has no report, calibration or remembered steps."""
        return ReducedModel.of(replace(self.projected, sampling=sampling))

    def with_calibration(self, calibration: Calibration | None) -> "ReducedModel":
        """A copy with this calibration of the error estimate."""
        changed = copy.copy(self)
        changed.calibration = calibration
        return changed

    def reconstruct(
        self,
        case: Case,
        latent: np.ndarray,
        rows: np.ndarray | None = None,
        dtype: Any = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """The full states, (time, row), of `latent`, (time, dim), in a solve from `case`."""
        return self._decoder_of_rows(rows).states(case, latent, dtype, out)

    def state_derivatives(
        self, case: Case, latent: np.ndarray, derivatives: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray:
        """The full states' derivatives by mu, (parameter, time, row).

        `derivatives` are those of the latent states, (time, parameter, dim).
        """
        return self._decoder_of_rows(rows).derivatives(case, latent, derivatives)

    def outputs(
        self,
        case: Case,
        mu: np.ndarray,
        times: np.ndarray,
        latent: np.ndarray,
        derivatives: np.ndarray | None,
    ) -> np.ndarray | None:
        """The model's outputs as a jet, or None if it has none.

        It is (1, time, output), or with the latent `derivatives` (1 + parameter, time, output).
        """
        if "outputs" not in self._decoders:
            self._decoders["outputs"] = self._output_sample_and_decoder()
        if self._decoders["outputs"] is None:
            return None
        sample, decoder = self._decoders["outputs"]
        jet = decoder.states(case, latent)[None]
        if derivatives is not None:
            jet = np.concatenate([jet, decoder.derivatives(case, latent, derivatives)])
        return evaluate_outputs(sample, mu, times, jet)

    def _output_sample_and_decoder(self) -> tuple[Sample, _PartDecoder] | None:
        """What evaluates the outputs, and what decodes the part of the state that they read."""
        sample = self.rule.outputs()
        return None if sample is None else (sample, self._decoder_on(sample.part))

    def _decoder_of_rows(self, rows: np.ndarray | None) -> _PartDecoder:
        """The decoder of some rows, or all. The last is kept, since probes are read repeatedly."""
        key = None if rows is None else rows.tobytes()
        last_key, decoder = self._decoders.get("rows", (None, None))
        if decoder is None or last_key != key:
            decoder = self._decoder_on(None if rows is None else Part(rows))
            self._decoders["rows"] = (key, decoder)
        return decoder

    def _decoder_on(self, part: Part | None) -> _PartDecoder:
        view = self.manifold.on(part)
        if part is None:
            part = Part(np.arange(self.layout.n_dofs))
        return _PartDecoder(view, self.rule.start_on(part))


def require_reduced(value: Any) -> ReducedModel:
    """`value`, if it is a reduced model. Anything else raises an `InputError`."""
    if not isinstance(value, ReducedModel):
        raise InputError(
            f"expected a ReducedModel, got {value!r:.80}; make one with "
            "fastrom.ReducedModel(model, manifold)"
        )
    return value
