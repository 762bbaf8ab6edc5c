"""`StepModel`: a simulator that advances its own state.

The solvers hold a state as one flat float64 vector, and the simulator holds it in arrays of its own
shapes and types. A step unpacks the vector, calls the simulator, and packs the result. `structure`
knows the shapes, and `part_type` the types. `set_up` knows which mu the simulator is ready for.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.errors import StartError
from fastrom._support.layout import Layout, checked_grid
from fastrom._support.mesh import as_mesh

from .arguments import checked_fields, checked_outputs, require_function
from .differences import DOUBLE
from .in_place import require_in_place
from .names import Names
from .outputs import outputs_sample
from .part_type import PartTypes, in_floats
from .sample import Sample
from .set_up import set_up_of
from .step_layout import layout_of
from .structure import Structure
from .user_calls import Caller, Function
from .without_velocity import WithoutVelocity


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
    refusal = (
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
        require_function(step, "step")
        require_function(initial_state, "initial_state")
        self.fields = checked_fields(fields)
        # The user's three functions, which take and return states as the simulator holds them.
        self.step = step
        self.user_initial_state = initial_state
        self.user_outputs = checked_outputs(outputs)  # It may also be a CSR matrix, or None.
        self.dt = checks.positive(dt, "dt")
        self.grid = checked_grid(grid)
        self.mesh = None if mesh is None else as_mesh(mesh)
        names = Names.checked(parameters, input_names, output_names)
        self.declare(names, n_parameters=None, n_inputs=n_inputs)

        self.structure: Structure | None = None  # The first initial state fixes it.
        self.set_up = set_up_of(initial_state)
        self._caller = Caller()
        self._initial_types: PartTypes = ()  # of the initial state of the last set-up
        self._stepped_types: PartTypes = ()  # after a step from there, once one has been taken
        self._is_in_place = False  # whether the step has been accepted as updating x in place

    @property
    def name(self) -> str:
        return str(getattr(self.step, "__name__", "step"))

    def __repr__(self) -> str:
        return f"StepModel({self.name})"

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        x, _ = self.begin(self.checked_mu(mu))
        return x

    def begin(self, mu: np.ndarray) -> tuple[np.ndarray, PartTypes]:
        """Set the simulator up. Returns the flat initial state, and the types of its parts."""
        with self.set_up.lock:
            self.set_up.forget()  # A failure may leave it half done.
            try:
                state = self.user_initial_state(mu.copy())
                if self.structure is None:
                    self.structure = Structure.of(state)
                x = self.structure.packed(state)
                self.structure.require_finite(x)
            except Exception as error:
                raise StartError(f"initial_state({mu.tolist()}) failed: {error!r}") from error
            self.n_dofs = x.size
            self._initial_types = self.structure.types(state)
            self._stepped_types = ()
            self.set_up.record(self, mu)
            return x, self._initial_types

    def checked_mus(self, mus: Any) -> np.ndarray:
        """Check the parameters, and learn the state's structure from the first that starts.

        Workers may do all the solving, and the caller still needs that structure.
        """
        table = super().checked_mus(mus)
        for mu in table:
            if self.structure is not None:
                break
            with suppress(StartError):
                self.initial_state(mu)
        return table

    def advance(self, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray) -> np.ndarray:
        """One step from any flat state, in the types that the parts have during a run.

        What rounding takes from a part of integers is added back, so a counter gains exactly one.
        """
        with self.set_up.lock:
            types = self._types_in_a_run(x, t, mu, u)
            next_x, next_types = self.advance_as(types, x, t, mu, u)
            assert self.structure is not None
            self.structure.add_fractions(next_x, x, types, next_types)
            return next_x

    def advance_as(
        self, types: PartTypes, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, PartTypes]:
        """One step from a flat state whose parts have `types`. Returns the next of both."""
        with self.set_up.lock:
            structure = self._ensure_set_up(mu)
            state = structure.unpacked(x, types)
            try:
                result = self._call_step(state, t, mu, u)
            except Exception as error:
                if not any(part_type.is_whole for part_type in types):
                    raise
                # Whole numbers may stand for real ones, as in `x += 0.5` from np.full(n, 300).
                try:
                    return self.advance_as(in_floats(types), x, t, mu, u)
                except Exception:
                    raise error from None

            next_state = state if result is None else result
            next_x = structure.packed(next_state)
            next_types = structure.types(next_state)
            structure.require_same_masks(types, next_types)
            if result is None and not self._is_in_place:
                if np.array_equal(next_x, x):
                    require_in_place(
                        self._call_step, structure, next_types, x=x, t=t, mu=mu, u=u, dt=self.dt
                    )
                self._is_in_place = True
            if types is self._initial_types:
                self._stepped_types = next_types
            return next_x, next_types

    def layout(self, n_dofs: int) -> Layout:
        if self.structure is None:
            return Layout(n_dofs, mesh=self.mesh)
        return layout_of(
            self.structure, n_dofs, grid=self.grid, named_fields=self.fields, mesh=self.mesh
        )

    def outputs(self, n_dofs: int) -> Sample | None:
        outputs = self._flat_outputs if callable(self.user_outputs) else self.user_outputs
        return outputs_sample(outputs, self.layout(n_dofs), self._caller, lambda: DOUBLE)

    def _flat_outputs(self, x: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
        """The user's outputs function at a flat state."""
        with self.set_up.lock:
            structure = self._ensure_set_up(mu)
            types = self._stepped_types or structure.widened_for(self._initial_types, x)
            if types is not self._initial_types:
                with suppress(Exception):  # The outputs may be defined where a step is not.
                    types = self._types_in_a_run(x, t, mu, np.zeros(self.n_inputs))
            return np.ravel(self.user_outputs(structure.unpacked(x, types), t, mu))

    def _ensure_set_up(self, mu: np.ndarray) -> Structure:
        """Set the simulator up for `mu`, unless it is already. Returns the state's structure."""
        if not self.set_up.is_for(self, mu):
            self.begin(mu)
        assert self.structure is not None
        return self.structure

    def _call_step(self, state: Any, t: float, mu: np.ndarray, u: np.ndarray) -> Any:
        if self.n_inputs:
            return self.step(state, t, mu.copy(), u.copy())
        return self.step(state, t, mu.copy())

    def _types_in_a_run(self, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray) -> PartTypes:
        """The types that a step returns. It may widen a start of integers or float32."""
        self._ensure_set_up(mu)
        if all(part_type.is_double for part_type in self._initial_types):
            return self._initial_types
        if not self._stepped_types:
            _, self._stepped_types = self.advance_as(self._initial_types, x, t, mu, u)
        return self._stepped_types
