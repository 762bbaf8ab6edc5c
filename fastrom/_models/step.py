"""A simulator that advances its own state."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.errors import InputError, StartError
from fastrom._support.layout import Layout, checked_grid
from fastrom._support.mesh import as_mesh

from .differences import DOUBLE
from .names import Names
from .outputs import checked_outputs, outputs_sample
from .sample import Sample
from .structure import Structure
from .user_calls import Caller
from .without_velocity import WithoutVelocity

Function = Callable[..., Any]


class StepModel(WithoutVelocity):
    """A simulator that advances its own state by `dt`, in any way that it likes.

    The state must hold all that the next step depends on. Its parts, in order and each flattened,
    are the unknowns of `solution.states`.

    Parameters
    ----------
    step : callable
        `step(x, t, mu)`, or `step(x, t, mu, u)` with the inputs at t, returns the next x. It may
        update x in place.
    initial_state : callable
        `initial_state(mu)` returns x: an array of any shape, or a tuple or dict of arrays. A dict's
        keys name the fields. It is called before any step at that mu, so it may set the simulator
        up.
    dt : float
        The length of a step.
    n_inputs : int
        The number of input signals.
    outputs : matrix or callable, optional
        A matrix on the flat state, or `outputs(x, t, mu)` with x as `step` gets it.
    fields : mapping, optional
        Names for slices of the flat state, instead of its parts.
    grid : tuple of int, optional
        The cells along each axis, for exports.
    mesh, parameters, input_names, output_names : optional
        As in `FunctionModel`.

    Raises
    ------
    InputError
        If an argument cannot be used.

    Examples
    --------
    >>> import fastrom
    >>> decay = StepModel(lambda x, t, mu: {"c": mu[0] * x["c"]}, lambda mu: {"c": np.ones(2)}, 0.1)
    >>> fastrom.solve(decay, [0.5], n_steps=2).field("c")[-1]
    array([0.25, 0.25])
    """

    dt: float
    lacks = (
        "a StepModel has steps, but no velocity to differentiate or project; solve it, or pass it "
        "to fastrom.reduce, whose result has derivatives"
    )

    def __init__(
        self,
        step: Function,
        initial_state: Function,
        dt: float,
        n_inputs: int = 0,
        *,
        outputs: Any = None,
        fields: Mapping[str, Any] | None = None,
        grid: tuple[int, ...] | None = None,
        mesh: Any = None,
        parameters: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        for name, function in ("step", step), ("initial_state", initial_state):
            if not callable(function):
                raise InputError(f"{name} must be a function, got {function!r:.80}; wrap it in one")
        if not isinstance(fields, Mapping | None):
            raise InputError(f"fields must map names to slices or indices, got {fields!r:.80}")
        self.step, self.start, self.observed = step, initial_state, checked_outputs(outputs)
        self.dt, self.grid = checks.positive(dt, "dt"), checked_grid(grid)
        self.fields, self.mesh = dict(fields or {}), None if mesh is None else as_mesh(mesh)
        self.declare(Names.checked(parameters, input_names, output_names), None, n_inputs)
        self.structure: Structure | None = None  # The first initial state fixes it.
        self._caller = Caller()

    @property
    def name(self) -> str:
        return str(getattr(self.step, "__name__", "step"))

    def __repr__(self) -> str:
        return f"StepModel({self.name})"

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        mu = self.checked_mu(mu)
        try:
            state = self.start(mu.copy())
            self.structure = self.structure or Structure.of(state)
            flat = checks.vector(self.structure.packed(state), "the result of initial_state")
        except Exception as error:
            raise StartError(f"initial_state({mu.tolist()}) failed: {error!r}") from error
        self.n_dofs = flat.size
        return flat

    def checked_mus(self, mus: Any) -> np.ndarray:
        """Workers may do all the solving, and the caller still needs the state's structure."""
        table = super().checked_mus(mus)
        for mu in table:
            with suppress(StartError):
                if self.structure is None:
                    self.initial_state(mu)
        return table

    def advance(self, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray) -> np.ndarray:
        """One step, between flat states."""
        assert self.structure is not None
        state = self.structure.unpacked(x)
        result = self.step(state, t, mu.copy(), *[u.copy()] * bool(self.n_inputs))
        if result is None and np.array_equal(self.structure.packed(state), x) and x.any():
            raise InputError("step returned None and left x as it was; return the next state")
        return self.structure.packed(state if result is None else result)

    def layout(self, n_dofs: int) -> Layout:
        structure, cells = self.structure, math.prod(self.grid or ())
        if structure is None:
            return Layout(n_dofs, mesh=self.mesh)
        if self.grid and n_dofs % cells:
            raise InputError(
                f"a state of {n_dofs} unknowns does not fit grid={self.grid}; leave it out"
            )
        n_channels = n_dofs // cells if self.grid else 1
        is_first = structure.container is not None or structure.shapes[0][1:] == self.grid
        fields: Any = self.fields or structure.fields
        shapes = () if self.fields or (n_channels > 1 and not fields) else structure.real_shapes
        return Layout(n_dofs, n_channels, self.grid, is_first, fields, self.mesh, shapes)

    def outputs(self, n_dofs: int) -> Sample | None:
        given = self.flat_outputs if callable(self.observed) else self.observed
        return outputs_sample(given, self.layout(n_dofs), self._caller, lambda: DOUBLE)

    def flat_outputs(self, x: np.ndarray, t: float, mu: np.ndarray) -> Any:
        if self.structure is None:
            self.initial_state(mu)
        assert self.structure is not None
        return np.ravel(self.observed(self.structure.unpacked(x), t, mu))
