"""`FunctionModel`: a model made of a user's plain functions.

`user_calls` calls them safely, `differences` supplies a Jacobian that the user did not give, and
`function_sample` evaluates them for a reduced model.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.batch import Batch, Operation
from fastrom._support.colouring import colour_columns
from fastrom._support.errors import InputError, StartError
from fastrom._support.layout import Layout, checked_grid
from fastrom._support.mesh import as_mesh

from . import differences
from .arguments import checked_fields, checked_outputs, require_function
from .base import Model
from .function_sample import FunctionSample, sampled_functions
from .names import Names
from .outputs import outputs_sample
from .sample import Case, Part, Sample, restrict
from .user_calls import Caller, Function, arguments_of, for_active_members


class Functions(NamedTuple):
    """The user's functions that can be traced, as they were passed."""

    velocity: Function
    initial_state: Function
    outputs: Any  # a function, a CSR matrix or None


class FunctionModel(Model):
    """A model made of plain functions: M x' = velocity(x, t, mu).

    Parameters
    ----------
    velocity : callable
        `velocity(x, t, mu)` returns one value per unknown.
    initial_state : callable
        `initial_state(mu)` returns a flat state.
    jacobian : callable, optional
        `jacobian(x, t, mu)` returns a sparse matrix, an array, or the action v -> (df/dx) v as a
        function or a LinearOperator. Without it, finite differences are used.
    sparsity : sparse matrix, optional
        Its nonzeros cover the Jacobian's. It makes finite differences cheap, and defines stencils.
    mass : sparse matrix or array_like, optional
        The constant M. It may be singular, for a differential-algebraic system of index 1.
    grid : tuple of int, optional
        The state is the array (*grid, channel), flattened in C order.
    n_channels : int
        The unknowns in each cell.
    channels_first : bool
        The state is the array (channel, *grid) instead.
    n_parameters : int, optional
        The length that mu must have.
    sampled : callable, optional
        `sampled(rows, stencil)` returns a velocity function that maps x[stencil] to f[rows], or a
        pair of it and its Jacobian function. It needs `sparsity`.
    n_inputs : int
        The number of input signals. With any, `velocity`, `jacobian` and the sampled functions take
        their values as a fourth argument, `u`.
    outputs : matrix or callable, optional
        What `solution.outputs` holds: a matrix with one row per output, or `outputs(x, t, mu)`.
    fields : mapping, optional
        Names for parts of the state, each a slice or a list of indices. They may differ in size,
        and each is scaled on its own.
    mesh : optional
        What `export_paraview` writes on: a mesh file, a pyvista, meshio or scikit-fem mesh, or
        (points, cells) with a row for each.
    parameters, input_names, output_names : sequence of str, optional
        Names, which reports and exports use. A dict then serves wherever `mu`, `bounds` or `inputs`
        do. The functions still get vectors.

    Raises
    ------
    InputError
        If an argument cannot be used.

    Examples
    --------
    >>> decay = FunctionModel(lambda x, t, mu: -mu[0] * x, lambda mu: [1.0, 2.0])
    >>> decay.velocity([1.0, 2.0], 0.0, [3.0])
    array([-3., -6.])
    """

    def __init__(
        self,
        velocity: Function,
        initial_state: Function,
        jacobian: Function | None = None,
        *,
        sparsity: Any = None,
        mass: Any = None,
        grid: tuple[int, ...] | None = None,
        n_channels: int = 1,
        channels_first: bool = False,
        n_parameters: int | None = None,
        sampled: Function | None = None,
        n_inputs: int = 0,
        outputs: Any = None,
        fields: Mapping[str, Any] | None = None,
        mesh: Any = None,
        parameters: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        require_function(velocity, "velocity")
        require_function(initial_state, "initial_state")
        if jacobian is not None:
            require_function(jacobian, "jacobian")
        if sampled is not None:
            require_function(sampled, "sampled")
            if sparsity is None:
                raise InputError("sampled needs the stencil of each row; pass sparsity as well")
        self._user_jacobian = jacobian
        self._user_sampled = sampled
        self._caller = Caller()
        self._measured_precision: float | None = None
        self.has_given_jacobian = jacobian is not None
        self.uses_differences = jacobian is None
        self.can_sample = sampled is not None

        self.grid = checked_grid(grid)
        self.n_channels = checks.integer(n_channels, "n_channels")
        self.channels_first = bool(channels_first)
        if self.grid is not None:
            self.n_dofs = math.prod(self.grid) * self.n_channels
        self.fields = checked_fields(fields)
        self.mesh = None if mesh is None else as_mesh(mesh)

        self.mass = None if mass is None else self._accept_square(mass, "mass")
        self.sparsity = None if sparsity is None else self._accept_square(sparsity, "sparsity")
        if self.sparsity is not None:
            self.sparsity.data[:] = 1.0  # Stored zeros count.

        self.declare(Names.checked(parameters, input_names, output_names), n_parameters, n_inputs)
        self.functions = Functions(velocity, initial_state, checked_outputs(outputs))
        if self.n_dofs is not None:
            self.outputs(self.n_dofs)  # This checks the layout and the outputs against that size.

    @staticmethod
    def from_ivp(fun: Function, y0: Any, jac: Any = None, **options: Any) -> "FunctionModel":
        """A model from what `scipy.integrate.solve_ivp` takes.

        Parameters
        ----------
        fun : callable
            `fun(t, y, *args)`, which gets the entries of mu as `args`, and after them `u` if there
            are inputs.
        y0 : array_like or callable
            The initial state, or a function of mu.
        jac : callable or matrix, optional
            `jac(t, y, *args)`.
        **options
            Those of `FunctionModel`.

        Returns
        -------
        FunctionModel
            The same system.

        Raises
        ------
        InputError
            If an argument cannot be used.
        """
        from .adapters import ivp_functions

        velocity, initial_state, jacobian = ivp_functions(fun, y0, jac)
        return FunctionModel(velocity, initial_state, jacobian, **options)

    @staticmethod
    def from_pymor(model: Any, **options: Any) -> "FunctionModel":
        """A model from pyMOR.

        Parameters
        ----------
        model : pymor.models.basic.InstationaryModel
            On NumPy vectors, with a constant mass operator.
        **options
            Those of `FunctionModel`.

        Returns
        -------
        FunctionModel
            Its mu lists the parameters in the order of their names, then the input as a constant.
            With `n_inputs=model.dim_input`, the input is a signal instead.

        Raises
        ------
        InputError
            For any other kind of model.
        """
        from .adapters import PymorFunctions

        wrapped = PymorFunctions(model, options.get("n_inputs"))
        jacobian = wrapped.jacobian if wrapped.has_jacobian() else None
        options = wrapped.options | options
        return FunctionModel(wrapped.velocity, wrapped.initial_state, jacobian, **options)

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        mu = self.checked_mu(mu)
        try:
            state = self._caller.array(self.functions.initial_state, "initial_state", mu)
            return checks.vector(state, "the result of initial_state", self.n_dofs)
        except Exception as error:
            raise StartError(f"initial_state({mu.tolist()}) failed: {error!r}") from error

    def velocity(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None
    ) -> np.ndarray:
        batch = self.checked_batch(t, mu, u)
        state = checks.vector(x, "x", self.n_dofs)
        return self._velocity(arguments_of(batch, member=0), state)

    def jacobian(self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None) -> Any:
        batch = self.checked_batch(t, mu, u)
        state = checks.vector(x, "x", self.n_dofs)
        arguments = arguments_of(batch, member=0)
        if self.uses_differences:
            self._measure_precision(arguments, state)
        unknown_scales = np.zeros(state.size)
        matrix = self._jacobian(arguments, state, unknown_scales, self.layout(state.size))
        return sp.csr_matrix(matrix) if isinstance(matrix, np.ndarray) else matrix

    @property
    def name(self) -> str:
        return str(getattr(self.functions.velocity, "__name__", "velocity"))

    def __repr__(self) -> str:
        return f"FunctionModel({self.name})"

    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        layout = self.layout(state.shape[1])

        def velocity(member: int) -> None:
            out[member] = self._velocity(arguments_of(batch, member), state[member])

        def jacobian(member: int) -> Any:
            return self._jacobian(arguments_of(batch, member), state[member], scales, layout)

        return (
            partial(for_active_members, batch, velocity),
            partial(for_active_members, batch, jacobian),
        )

    def sample(self, layout: Layout, cells: np.ndarray | None) -> Sample:
        """The user's functions on every row, or those that `sampled` gives for `cells`."""
        if cells is None:
            rows = np.arange(layout.n_dofs)
            stencil = rows
            velocity = self.functions.velocity
            jacobian = self._user_jacobian
        elif self._user_sampled is None or self.sparsity is None:
            raise InputError(
                f"{self!r} cannot be evaluated on a few rows, so sampling would save nothing; "
                "pass sampled= and sparsity= to FunctionModel"
            )
        else:
            rows = layout.rows_of(cells)
            pattern = self.sparsity if self.mass is None else self.sparsity + abs(self.mass)
            stencil, _ = restrict(pattern, rows)
            velocity, jacobian = sampled_functions(self._user_sampled, rows, stencil)
        return FunctionSample(
            rows=rows,
            part=Part(stencil),
            quantities=layout.quantity_of(stencil),
            caller=self._caller,
            function=velocity,
            jacobian=jacobian,
            precision=self._known_precision,
            name="velocity",
        )

    def outputs(self, n_dofs: int) -> Sample | None:
        layout = self.layout(n_dofs)
        return outputs_sample(self.functions.outputs, layout, self._caller, self._known_precision)

    def precision(self, x: np.ndarray, case: Case) -> float:
        if self._measured_precision is None:
            batch = Batch.of(case.mu, case.time, case.inputs)
            self._measure_precision(arguments_of(batch, member=0), x)
        if self._measured_precision is None:  # The velocity fails here.
            return differences.DOUBLE
        return self._known_precision()

    def _accept_square(self, value: Any, name: str) -> sp.csr_matrix:
        """A checked matrix, (unknown, unknown). If nothing has fixed `n_dofs` yet, it does."""
        shape = (self.n_dofs, self.n_dofs) if self.n_dofs else None
        matrix = checks.sparse_matrix(value, name, shape)
        self.n_dofs = self.layout(matrix.shape[0]).n_dofs
        return matrix

    # Below, `arguments` are what the user's functions take after x, from `arguments_of`.

    def _velocity(self, arguments: tuple[Any, ...], x: np.ndarray) -> np.ndarray:
        return self._caller.vector(self.functions.velocity, "velocity", x.size, x, *arguments)

    def _jacobian(
        self, arguments: tuple[Any, ...], x: np.ndarray, scales: np.ndarray, layout: Layout
    ) -> Any:
        """The user's Jacobian, or else one from finite differences."""
        if self._user_jacobian is not None:
            return self._caller.jacobian(self._user_jacobian, (x.size, x.size), x, *arguments)
        return differences.jacobian(
            partial(self._velocity, arguments),
            x,
            scales=scales,
            quantities=layout.quantities(),
            precision=self._known_precision(),
            pattern=self.sparsity,
            colours=self._colours,
        )

    @cached_property
    def _colours(self) -> np.ndarray | None:
        return None if self.sparsity is None else colour_columns(self.sparsity)

    def _measure_precision(self, arguments: tuple[Any, ...], x: np.ndarray) -> None:
        """Measure the velocity's round-off near x, unless that has been done."""
        if self._measured_precision is None:
            velocity = partial(self._velocity, arguments)
            with suppress(Exception):  # The solve reports it, with its step.
                self._measured_precision = differences.measure_precision(velocity, x)

    def _known_precision(self) -> float:
        """The velocity's round-off, from any measurement and from the types that it returned."""
        return max(self._measured_precision or differences.DOUBLE, self._caller.round_off)
