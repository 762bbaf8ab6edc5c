"""A model made of plain functions."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from fastrom._support import checks
from fastrom._support.batch import Batch, Operation
from fastrom._support.colouring import colour_columns
from fastrom._support.errors import InputError, StartError
from fastrom._support.layout import Layout, checked_grid
from fastrom._support.mesh import as_mesh

from . import differences
from .base import Model
from .function_sample import FunctionSample
from .names import Names
from .outputs import checked_outputs, outputs_sample
from .sample import Case, Part, Sample, restrict
from .user_calls import Caller, arguments_of, for_active_members

Function = Callable[..., Any]
LARGEST_DENSE_DIFFERENCE = 2000


class Functions(NamedTuple):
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
        required = {"velocity": velocity, "initial_state": initial_state}
        for name, function in (required | {"jacobian": jacobian, "sampled": sampled}).items():
            if not callable(function) and (name in required or function is not None):
                raise InputError(f"{name} must be a function, got {function!r:.80}; wrap it in one")
        if sampled is not None and sparsity is None:
            raise InputError("sampled needs the stencil of each row; pass sparsity as well")
        self._user_jacobian, self._user_sampled = jacobian, sampled
        self._caller = Caller()
        self._precision: float | None = None
        self.has_given_jacobian, self.uses_differences = jacobian is not None, jacobian is None
        self.can_sample = sampled is not None
        self.grid, self.n_channels = checked_grid(grid), checks.integer(n_channels, "n_channels")
        self.channels_first = bool(channels_first)
        if self.grid is not None:
            self.n_dofs = math.prod(self.grid) * self.n_channels
        if not isinstance(fields, Mapping | None):
            raise InputError(f"fields must map names to slices or indices, got {fields!r:.80}")
        self.fields, self.mesh = dict(fields or {}), None if mesh is None else as_mesh(mesh)
        self.mass = None if mass is None else self._square(mass, "mass")
        self.sparsity = None if sparsity is None else self._square(sparsity, "sparsity")
        if self.sparsity is not None:
            self.sparsity.data[:] = 1.0  # Stored zeros count.
        self.declare(Names.checked(parameters, input_names, output_names), n_parameters, n_inputs)
        self.functions = Functions(velocity, initial_state, checked_outputs(outputs))
        if self.n_dofs is not None:
            self.outputs(self.layout(self.n_dofs).n_dofs)  # validates both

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

        return FunctionModel(*ivp_functions(fun, y0, jac), **options)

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
        return FunctionModel(
            wrapped.velocity,
            wrapped.initial_state,
            wrapped.jacobian if wrapped.has_jacobian() else None,
            **wrapped.options | options,
        )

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
        return self._velocity(*self._arguments(x, t, mu, u))

    def jacobian(self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None) -> Any:
        state, *rest = self._arguments(x, t, mu, u)
        if not self.has_given_jacobian:
            self.precision(state, Case(rest[1], rest[0], *rest[2:]))
        matrix = self._jacobian(np.zeros(state.size), self.layout(state.size), state, *rest)
        return sp.csr_matrix(matrix) if isinstance(matrix, np.ndarray) else matrix

    @property
    def name(self) -> str:
        return str(getattr(self.functions.velocity, "__name__", "velocity"))

    def __repr__(self) -> str:
        return f"FunctionModel({self.name})"

    def _square(self, value: Any, name: str) -> sp.csr_matrix:
        matrix = checks.sparse_matrix(value, name, (self.n_dofs,) * 2 if self.n_dofs else None)
        self.n_dofs = self.layout(matrix.shape[0]).n_dofs
        return matrix

    def _arguments(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None
    ) -> tuple[Any, ...]:
        batch = Batch.of(self.checked_mu(mu), checks.number(t, "t"), self.checked_inputs(u))
        return checks.vector(x, "x", self.n_dofs), *arguments_of(batch, 0)

    def _velocity(self, x: np.ndarray, *rest: Any) -> np.ndarray:
        return self._caller.vector(self.functions.velocity, "velocity", x.size, x, *rest)

    @cached_property
    def _colours(self) -> np.ndarray:
        return colour_columns(self.sparsity)

    def precision(self, x: np.ndarray, case: Case) -> float:
        if self._precision is None:
            rest = arguments_of(Batch.of(*case[:3]), 0)
            try:
                self._precision = differences.measure_precision(
                    lambda y: self._velocity(y, *rest), x
                )
            except Exception:  # The solve reports it, with its step.
                return differences.DOUBLE
        return self._known_precision()

    def outputs(self, n_dofs: int) -> Sample | None:
        return outputs_sample(
            self.functions.outputs, self.layout(n_dofs), self._caller, self._known_precision
        )

    def _known_precision(self) -> float:
        return max(self._precision or differences.DOUBLE, self._caller.coarsest)

    def _jacobian(self, scales: np.ndarray, layout: Layout, x: np.ndarray, *rest: Any) -> Any:
        if self._user_jacobian is not None:
            return self._caller.jacobian(self._user_jacobian, (x.size, x.size), x, *rest)
        function, precision = lambda y: self._velocity(y, *rest), self._known_precision()
        steps = differences.steps_for(x, scales, layout.quantities(), precision)
        by_colours = partial(
            differences.by_colours, function, x, steps, not scales.any(), precision
        )
        if self.sparsity is not None:
            return by_colours(self.sparsity, self._colours)
        if x.size > LARGEST_DENSE_DIFFERENCE:
            action = partial(differences.directional, function, x.copy(), function(x), steps=steps)
            return LinearOperator((x.size, x.size), lambda v: action(v.ravel()), dtype=float)
        dense = by_colours(None, np.arange(x.size))
        return sp.csr_matrix(dense) if 10 * np.count_nonzero(dense) < dense.size else dense

    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        layout = self.layout(state.shape[1])

        def velocity(b: int) -> None:
            out[b] = self._velocity(state[b], *arguments_of(batch, b))

        def jacobian(b: int) -> Any:
            return self._jacobian(scales, layout, state[b], *arguments_of(batch, b))

        return partial(for_active_members, batch, velocity), partial(
            for_active_members, batch, jacobian
        )

    def sample(self, layout: Layout, cells: np.ndarray | None) -> Sample:
        if cells is None:
            rows = np.arange(layout.n_dofs)
            return self._sample(layout, rows, rows, self.functions.velocity, self._user_jacobian)
        if self._user_sampled is None or self.sparsity is None:
            raise InputError(
                f"{self!r} cannot be evaluated on a few rows, so sampling would save nothing; "
                "pass sampled= and sparsity= to FunctionModel"
            )
        rows = layout.rows_of(cells)
        reach = self.sparsity if self.mass is None else self.sparsity + abs(self.mass)
        stencil, _ = restrict(reach, rows)
        functions = self._user_sampled(rows.copy(), stencil.copy())
        pair = functions if isinstance(functions, tuple) else (functions, None)
        if len(pair) != 2 or not callable(pair[0]):
            raise InputError(
                f"sampled returned {functions!r:.80}; return a velocity function, or a pair of "
                "it and its Jacobian function"
            )
        return self._sample(layout, rows, stencil, *pair)

    def _sample(
        self,
        layout: Layout,
        rows: np.ndarray,
        stencil: np.ndarray,
        velocity: Function,
        jacobian: Function | None,
    ) -> Sample:
        quantities = layout.quantity_of(stencil)
        return FunctionSample(
            rows, Part(stencil), quantities, self._caller, velocity, jacobian, self._known_precision
        )
