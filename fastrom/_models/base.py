"""The full model M x' = f(x, t, mu, u), as the solvers see it.

A full solve calls `Model.bind_full`. A reduced one calls `Model.sample`, for the few rows that it
keeps. A model knows nothing else about reduction.

Source: Lee and Carlberg, section 2.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.mesh import Mesh

from .differences import DOUBLE
from .mass import algebraic_part
from .names import Names, agreed_count, in_order
from .sample import Case, Part, Sample, Start
from .signals import Signal, as_signal, as_signals, by_name


class Model(ABC):
    """A system M x' = f(x, t, mu, u): the type of every full model.

    Use it in annotations and with `isinstance`. To make one, use `FunctionModel` or `StepModel`.

    Attributes
    ----------
    n_dofs : int or None
        The number of unknowns, if declared.
    n_channels : int
        The unknowns in each cell.
    grid : tuple of int or None
        The cells along each axis.
    n_inputs : int
        The number of input signals.
    """

    # Its arguments. A size of None is not declared, so any will do.
    n_dofs: int | None = None
    n_parameters: int | None = None
    n_inputs: int = 0
    names: Names = Names()

    # Where its unknowns are. `layout` gathers these.
    n_channels: int = 1
    grid: tuple[int, ...] | None = None
    channels_first: bool = False
    fields: Any = ()
    mesh: Mesh | None = None

    # Its equations.
    mass: sp.csr_matrix | None = None  # None is the identity.
    sparsity: sp.csr_matrix | None = None  # the Jacobian's pattern, if the user declared one
    dt: float | None = None  # of a simulator that takes its own steps

    # How it is evaluated.
    can_sample: bool = True  # whether it can give a few rows alone
    has_given_jacobian: bool = False  # one that a user wrote, and may have got wrong
    uses_differences: bool = False  # for its Jacobian
    is_compiled: bool = False  # It releases the GIL, so threads gain.

    @abstractmethod
    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        """The state at the first time.

        Parameters
        ----------
        mu : array_like
            The parameter vector.

        Returns
        -------
        ndarray
            A flat state.

        Raises
        ------
        InputError
            If a shape is wrong or a value is not finite.
        """

    @abstractmethod
    def velocity(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None
    ) -> np.ndarray:
        """The right-hand side f.

        Parameters
        ----------
        x : array_like
            A flat state.
        t : float
            The time.
        mu : array_like
            The parameter vector.
        u : array_like, optional
            The inputs' values, if the model has any.

        Returns
        -------
        ndarray
            One value per unknown.

        Raises
        ------
        InputError
            If a shape is wrong or a value is not finite.
        """

    @abstractmethod
    def jacobian(self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None) -> Any:
        """The derivative of the velocity with respect to x.

        Parameters
        ----------
        x : array_like
            A flat state.
        t : float
            The time.
        mu : array_like
            The parameter vector.
        u : array_like, optional
            The inputs' values, if the model has any.

        Returns
        -------
        sparse matrix or LinearOperator
            The latter where only the action is known.

        Raises
        ------
        InputError
            If a shape is wrong or a value is not finite.
        """

    # The rest is not public. First, what the solvers use.

    @abstractmethod
    def sample(self, layout: Layout, cells: np.ndarray | None) -> Sample:
        """The velocity on the rows of `cells`, in all channels. With None, on every row."""

    @abstractmethod
    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        """Two operations on every row, for a batch of one.

        The first fills `out` with the velocity at `state`; both are (1, unknown). The second is
        called after it, and returns the Jacobian there. `scales` are as in `Sample.bind`.
        """

    def evaluate_full(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None
    ) -> tuple[np.ndarray, Operation]:
        """The velocity at a user's point, and an operation that returns the Jacobian there.

        It is for models that take no finite differences, since it passes `bind_full` no scales.
        """
        batch = self.checked_batch(t, mu, u)
        state = checks.vector(x, "x", self.n_dofs)[None]
        velocity = np.empty_like(state)
        evaluate, jacobian = self.bind_full(batch, state, velocity, scales=np.empty(0))
        evaluate()
        return velocity[0], jacobian

    def precision(self, x: np.ndarray, case: Case) -> float:
        """The relative round-off of the velocity near this point."""
        return DOUBLE

    def layout(self, n_dofs: int) -> Layout:
        """Where each cell, channel and field is in a state of `n_dofs` unknowns."""
        return Layout(
            n_dofs,
            n_channels=self.n_channels,
            grid=self.grid,
            channels_first=self.channels_first,
            fields=self.fields,
            mesh=self.mesh,
        )

    def initial_rows(
        self, mu: np.ndarray, n_dofs: int | None, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The initial state, or some rows of it. It must have `n_dofs` unknowns, unless None."""
        state = self.initial_state(mu)
        if n_dofs not in (None, state.size):
            raise InputError(
                f"the model's initial state has {state.size} unknowns, which does not match the "
                f"{n_dofs} expected; use the model that the snapshots and manifold came from"
            )
        return state if rows is None else state[rows]

    def start_on(self, n_dofs: int, part: Part) -> Start:
        """The initial state on `part`. This default computes the whole state for each case."""
        return Start(lambda case: part.of(self.initial_rows(case.mu, n_dofs)))

    def outputs(self, n_dofs: int) -> Sample | None:
        """The outputs as a function of the state, if the model has any."""
        return None

    @cached_property
    def constraints(self) -> sp.csr_matrix | None:
        """For a singular mass matrix, the projector on the equations without a derivative."""
        return None if self.mass is None else algebraic_part(self.mass)

    # Then the checks of a user's arguments, which may go by the model's names.

    def declare(self, names: Names, n_parameters: int | None, n_inputs: int) -> None:
        """Set the names, and the numbers of parameters and inputs. Names imply their number."""
        if n_parameters is not None:
            checks.integer(n_parameters, "n_parameters", minimum=0)
        self.names = names
        self.n_parameters = n_parameters
        if names.parameters:
            self.n_parameters = agreed_count(names.parameters, n_parameters, "n_parameters")
        self.n_inputs = checks.integer(n_inputs, "n_inputs", minimum=0)
        if names.inputs:
            declared = self.n_inputs or None  # 0 is the default, so it contradicts no names.
            self.n_inputs = agreed_count(names.inputs, declared, "n_inputs")

    def signal(self, inputs: Any) -> Signal:
        """The signal u(t) of one solve, from a user's `inputs`."""
        return as_signal(by_name(inputs, self.names.inputs), self.n_inputs)

    def signals(self, inputs: Any, count: int) -> list[Signal]:
        """The signals of `count` solves. `inputs` has one for each, or one for them all."""
        if isinstance(inputs, list):
            inputs = [by_name(signal, self.names.inputs) for signal in inputs]
        return as_signals(by_name(inputs, self.names.inputs), self.n_inputs, count)

    def checked_inputs(self, u: ArrayLike | None) -> np.ndarray:
        """The inputs' values at one time, (input,)."""
        if u is None and self.n_inputs:
            raise InputError(f"the model has {self.n_inputs} inputs; pass their values as u")
        values = () if u is None else in_order(u, self.names.inputs, "u")
        return checks.vector(values, "u", self.n_inputs)

    def checked_mu(self, mu: ArrayLike) -> np.ndarray:
        """One parameter vector, (parameter,)."""
        return checks.vector(in_order(mu, self.names.parameters, "mu"), "mu", self.n_parameters)

    def checked_batch(self, t: float, mu: ArrayLike, u: ArrayLike | None) -> Batch:
        """A batch of one member, at a user's time, parameters and inputs."""
        return Batch.of(self.checked_mu(mu), checks.number(t, "t"), self.checked_inputs(u))

    def checked_mus(self, mus: Any) -> np.ndarray:
        """Parameter vectors, (solve, parameter). A flat list is a list of scalar parameters."""
        if not isinstance(mus, np.ndarray) and hasattr(mus, "__next__"):
            mus = list(mus)
        if isinstance(mus, Mapping):  # of columns
            columns = in_order(mus, self.names.parameters, "mus")
            mus = checks.finite_array(columns, "mus").reshape(len(columns), -1).T
        elif isinstance(mus, list | tuple):
            mus = [in_order(mu, self.names.parameters, "mu") for mu in mus]

        array = checks.finite_array(mus, "mus")
        table = array[:, None] if array.ndim == 1 else array
        if table.ndim != 2 or len(table) == 0 or self.n_parameters not in (None, table.shape[1]):
            raise InputError(
                f"mus has shape {array.shape}; pass one or more rows of "
                f"{self.n_parameters or 'equally many'} parameters"
            )
        return table.copy()


def require_model(value: Any) -> Model:
    if not isinstance(value, Model):
        raise InputError(
            f"expected a model, got {value!r:.80}; use one from fastrom.problems, or wrap your "
            "functions in fastrom.FunctionModel or fastrom.StepModel"
        )
    return value
