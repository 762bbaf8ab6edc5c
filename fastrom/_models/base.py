"""What the solvers ask of a model."""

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

from .mass import algebraic_part
from .names import Names, counted, in_order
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

    n_dofs: int | None = None
    n_parameters: int | None = None
    n_inputs: int = 0
    names: Names = Names()
    dt: float | None = None  # of a simulator that takes its own steps
    fields: Any = ()
    mesh: Mesh | None = None
    n_channels: int = 1
    grid: tuple[int, ...] | None = None
    channels_first: bool = False
    mass: sp.csr_matrix | None = None
    sparsity: sp.csr_matrix | None = None  # a pattern that the user declared
    can_sample: bool = True
    has_given_jacobian: bool = False  # one that a user wrote, and may have got wrong
    uses_differences: bool = False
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

    # The rest is what the other layers use, and is not public.

    @abstractmethod
    def sample(self, layout: Layout, cells: np.ndarray | None) -> Sample:
        """Evaluation on all channels of `cells`, or on every row."""

    @abstractmethod
    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        """For a batch of one: an operation that fills `out`, and one that gives the Jacobian."""

    def precision(self, x: np.ndarray, case: Case) -> float:
        """The relative round-off of the velocity near this point."""
        return float(np.finfo(np.float64).eps)

    def layout(self, n_dofs: int) -> Layout:
        return Layout(
            n_dofs, self.n_channels, self.grid, self.channels_first, self.fields, self.mesh
        )

    def start_on(self, n_dofs: int, part: Part) -> Start:
        return Start(lambda case: part.of(self.initial_rows(case.mu, n_dofs)))

    def outputs(self, n_dofs: int) -> Sample | None:
        return None

    @cached_property
    def constraints(self) -> sp.csr_matrix | None:
        """For a singular mass matrix, the projector on the equations without a derivative."""
        return None if self.mass is None else algebraic_part(self.mass)

    def declare(self, names: Names, n_parameters: int | None, n_inputs: int) -> None:
        if n_parameters is not None:
            checks.integer(n_parameters, "n_parameters", minimum=0)
        self.names, self.n_parameters = (
            names,
            counted(names.parameters, n_parameters, "n_parameters"),
        )
        self.n_inputs = (
            counted(names.inputs, checks.integer(n_inputs, "n_inputs", 0) or None, "n_inputs") or 0
        )

    def signal(self, inputs: Any) -> Signal:
        return as_signal(by_name(inputs, self.names.inputs), self.n_inputs)

    def signals(self, inputs: Any, count: int) -> list[Signal]:
        """From one signal for each of `count` solves, or one for them all."""
        if isinstance(inputs, list):
            inputs = [by_name(each, self.names.inputs) for each in inputs]
        return as_signals(by_name(inputs, self.names.inputs), self.n_inputs, count)

    def checked_inputs(self, u: ArrayLike | None) -> np.ndarray:
        if u is None and self.n_inputs:
            raise InputError(f"the model has {self.n_inputs} inputs; pass their values as u")
        return checks.vector(
            () if u is None else in_order(u, self.names.inputs, "u"), "u", self.n_inputs
        )

    def initial_rows(
        self, mu: np.ndarray, n_dofs: int | None, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The initial state, or some rows of it, checked against the size it must have."""
        state = self.initial_state(mu)
        if n_dofs not in (None, state.size):
            raise InputError(
                f"the model's initial state has {state.size} unknowns, which does not match the "
                f"{n_dofs} expected; use the model that the snapshots and manifold came from"
            )
        return state if rows is None else state[rows]

    def checked_mu(self, mu: ArrayLike) -> np.ndarray:
        return checks.vector(in_order(mu, self.names.parameters, "mu"), "mu", self.n_parameters)

    def checked_mus(self, mus: Any) -> np.ndarray:
        """One row per parameter vector. A flat list is a list of scalar parameters."""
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
