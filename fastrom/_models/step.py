"""A simulator that advances its own state."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, StartError
from fastrom._support.layout import Layout, checked_grid
from fastrom._support.mesh import as_mesh

from .differences import DOUBLE
from .names import Names
from .outputs import checked_outputs, outputs_sample
from .sample import Sample
from .set_up import set_up_of
from .structure import Structure, Types
from .user_calls import Caller
from .without_velocity import WithoutVelocity

Function = Callable[..., Any]

# A step that seems to do nothing is tried this many steps later too, in case it waits for a time.
LATER_STEPS = (0, 10, 100, 1e3, 1e4, 1e6)


class StepModel(WithoutVelocity):
    """A simulator that advances its own state by `dt`, in any way that it likes.

    The state must hold all that the next step depends on. Its parts, in order and each flattened,
    are the unknowns of `solution.states`. Each step gets the parts in the types that the last one
    returned, as in the simulator's own loop.

    Parameters
    ----------
    step : callable
        `step(x, t, mu)`, or `step(x, t, mu, u)` with the inputs at t, returns the next x. It may
        update x in place.
    initial_state : callable
        `initial_state(mu)` returns x: an array of any shape, or a tuple or dict of arrays. A dict's
        keys name the fields. It is called again whenever a step or an output is wanted at another
        mu than the last, so it may set the simulator up.
    dt : float
        The length of a step.
    n_inputs : int
        The number of input signals.
    outputs : matrix or callable, optional
        A matrix on the flat state, or `outputs(x, t, mu)` with x as `step` gets it.
    fields : mapping, optional
        Names for slices of the flat state, instead of its parts.
    grid : tuple of int, optional
        The cells along each axis, for exports and for networks that are functions of position.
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
        self.set_up = set_up_of(initial_state)
        self._caller = Caller()
        self._first_types: Types = ()  # of the initial state of the last set-up
        self._later_types: Types = ()  # after a step from there, once one has been taken
        self._is_in_place = False

    @property
    def name(self) -> str:
        return str(getattr(self.step, "__name__", "step"))

    def __repr__(self) -> str:
        return f"StepModel({self.name})"

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        return self.begin(self.checked_mu(mu))[0]

    def begin(self, mu: np.ndarray) -> tuple[np.ndarray, Types]:
        """Set the simulator up. Returns the flat initial state, and the types of its parts."""
        with self.set_up.lock:
            self.set_up.record(self, None)
            try:
                state = self.start(mu.copy())
                self.structure = self.structure or Structure.of(state)
                flat = self.structure.packed(state)
                self.structure.require_finite(flat)
            except Exception as error:
                raise StartError(f"initial_state({mu.tolist()}) failed: {error!r}") from error
            self.n_dofs = flat.size
            self._first_types = self.structure.types(state)
            self._later_types = ()
            self.set_up.record(self, mu)
            return flat, self._first_types

    def checked_mus(self, mus: Any) -> np.ndarray:
        """Workers may do all the solving, and the caller still needs the state's structure."""
        table = super().checked_mus(mus)
        for mu in table:
            with suppress(StartError):
                if self.structure is None:
                    self.initial_state(mu)
        return table

    def advance(self, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray) -> np.ndarray:
        """One step from any flat state, in the types that the parts have during a run.

        What rounding takes from a part of integers is added back, so a counter gains exactly one.
        """
        with self.set_up.lock:
            types = self._types_in_a_run(x, t, mu, u)
            after, later_types = self.advance_as(types, x, t, mu, u)
            assert self.structure is not None
            self.structure.add_fractions(after, x, types, later_types)
            return after

    def advance_as(
        self, types: Types, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, Types]:
        """One step from a flat state whose parts have `types`. Returns the next of both."""
        with self.set_up.lock:
            structure = self._prepared(mu)
            state = structure.unpacked(x, types)
            try:
                result = self._call(state, t, mu, u)
            except Exception as error:
                if not any(each.is_whole for each in types):
                    raise
                # Whole numbers may stand for real ones, as in `x += 0.5` from np.full(n, 300).
                try:
                    return self.advance_as(in_floats(types), x, t, mu, u)
                except Exception:
                    raise error from None
            after = state if result is None else result
            flat = structure.packed(after)
            next_types = structure.types(after)
            structure.require_same_masks(types, next_types)
            if result is None and not self._is_in_place:
                if np.array_equal(flat, x):
                    self._require_in_place(next_types, x, t, mu, u)
                self._is_in_place = True
            if types is self._first_types:
                self._later_types = next_types
            return flat, next_types

    def _prepared(self, mu: np.ndarray) -> Structure:
        """Set the simulator up for `mu`, unless it is already."""
        if not self.set_up.is_for(self, mu):
            self.begin(mu)
        assert self.structure is not None
        return self.structure

    def _call(self, state: Any, t: float, mu: np.ndarray, u: np.ndarray) -> Any:
        if self.n_inputs:
            return self.step(state, t, mu.copy(), u.copy())
        return self.step(state, t, mu.copy())

    def _types_in_a_run(self, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray) -> Types:
        """The types that a step returns. It may widen a start of integers or float32."""
        self._prepared(mu)
        if all(each.is_double for each in self._first_types):
            return self._first_types
        if not self._later_types:
            self._later_types = self.advance_as(self._first_types, x, t, mu, u)[1]
        return self._later_types

    def _require_in_place(
        self, types: Types, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray
    ) -> None:
        """Tell a state at rest from a missing `return`, by stepping other states."""
        assert self.structure is not None
        other = x + (1 + np.abs(x)) * (0.1 + 0.05 * np.sin(np.arange(x.size)))
        for steps in LATER_STEPS:
            state = self.structure.unpacked(other, types)
            before = self.structure.packed(state)
            try:
                with np.errstate(all="ignore"):
                    self._call(state, t + steps * self.dt, mu, u + 1)
            except Exception:  # It does something, and may reject these arguments.
                return
            if not np.array_equal(self.structure.packed(state), before):
                return
        message = "step returned None and left x as it was; return the next state"
        if x.any():
            raise InputError(message)
        warnings.warn(message, FastromWarning, stacklevel=2)  # It may wait for a short pulse.

    def layout(self, n_dofs: int) -> Layout:
        structure = self.structure
        if structure is None:
            return Layout(n_dofs, mesh=self.mesh)
        n_channels, channels_first = self._channels(structure, n_dofs)
        fields: Any = self.fields or structure.fields
        shapes = () if self.fields or (n_channels > 1 and not fields) else structure.real_shapes
        return Layout(n_dofs, n_channels, self.grid, channels_first, fields, self.mesh, shapes)

    def _channels(self, structure: Structure, n_dofs: int) -> tuple[int, bool]:
        """The unknowns in each cell of the grid, and whether each fills a block of the state."""
        if self.grid is None:
            return 1, False
        n_cells = math.prod(self.grid)
        if n_dofs % n_cells:
            raise InputError(
                f"a state of {n_dofs} unknowns does not fit grid={self.grid}; leave it out"
            )
        for shape in structure.shapes:
            if shape != self.grid and sorted(shape) == sorted(self.grid):
                warnings.warn(
                    f"the state has shape {shape}, but grid={self.grid}, so its cells would be "
                    f"misplaced; pass grid={shape}",
                    FastromWarning,
                    stacklevel=2,
                )
        if structure.container is not None:
            return n_dofs // n_cells, True
        return n_dofs // n_cells, structure.shapes[0][1:] in (self.grid, (n_cells,))

    def outputs(self, n_dofs: int) -> Sample | None:
        given = self.flat_outputs if callable(self.observed) else self.observed
        return outputs_sample(given, self.layout(n_dofs), self._caller, lambda: DOUBLE)

    def flat_outputs(self, x: np.ndarray, t: float, mu: np.ndarray) -> Any:
        with self.set_up.lock:
            structure = self._prepared(mu)
            types = self._later_types or structure.holding(self._first_types, x)
            if types is not self._first_types:
                with suppress(Exception):  # The outputs may be defined where a step is not.
                    types = self._types_in_a_run(x, t, mu, np.zeros(self.n_inputs))
            return np.ravel(self.observed(structure.unpacked(x, types), t, mu))


def in_floats(types: Types) -> Types:
    """`types`, with float64 in the place of booleans and integers."""
    return tuple(each._replace(dtype=np.dtype(float)) if each.is_whole else each for each in types)
