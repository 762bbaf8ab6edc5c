"""`solve`: one solve of a full model, a reduced model or an interpolant."""

from typing import Any

from numpy.typing import ArrayLike

from fastrom._solvers.problem import MAX_ITERATIONS, Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support.errors import InputError

from .interpolant import Interpolant
from .outcome import warn_about
from .solution import Solution
from .solve_request import SolveRequest
from .systems import System, full_model
from .time_arguments import TimeArguments, choose_grid, interpolant_times


def solve(
    model: System | Interpolant,
    mu: ArrayLike,
    dt: float | None = None,
    n_steps: int | None = None,
    scheme: str | Multistep = "backward_euler",
    *,
    times: ArrayLike | None = None,
    steady: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    atol: ArrayLike | None = None,
    t_eval: ArrayLike | None = None,
    inputs: Any = None,
    sensitivities: bool = False,
) -> Solution:
    """Solve a full or a reduced model at one parameter.

    Give `dt` and `n_steps`, or `times`, or `steady=True`. A model from `reduce` or
    `interpolate` needs none of them, and a `StepModel` only `n_steps`.

    Parameters
    ----------
    model : Model, ReducedModel or Interpolant
        What to solve.
    mu : array_like or dict
        The parameter vector, or a dict if the parameters have names.
    dt : float, optional
        The length of each step, from t = 0.
    n_steps : int, optional
        The number of steps.
    scheme : str or Multistep
        "backward_euler", "forward_euler", "trapezoidal", "bdf2", "bdf3", "adams_bashforth2",
        coefficients of your own, or (not for LSPG) "heun" or "ssprk2", "midpoint", "ssprk3" or
        "rk4".
    times : array_like, optional
        Any increasing times, the first being that of the initial state.
    steady : bool
        Find the steady state instead. It is returned as one state at time infinity.
    tolerance : float, optional
        The error that a step's iteration may leave in each unknown, relative to how far that
        varies: 1e-8 for full models and 1e-6 for reduced ones by default.
    max_iterations : int
        The most iterations in one step.
    atol : float, array_like or mapping, optional
        An absolute error to allow as well: one number, one per channel or field, or one per
        unknown.
    t_eval : array_like, optional
        Report the solution at these times instead of at the steps, by interpolation of the scheme's
        order.
    inputs : callable, (times, values) or array_like, optional
        For a model with inputs: a function of t, samples with one row per time, which are joined by
        straight lines, or constant values. With named inputs, also a dict of those.
    sensitivities : bool
        Also find the derivatives by mu, for `solution.sensitivity` and
        `solution.output_sensitivity`.

    Returns
    -------
    Solution
        The trajectory, and how the solve went.

    Raises
    ------
    InputError
        If an argument cannot be used.
    SolveError
        If a step fails. It holds the trajectory so far.

    Examples
    --------
    >>> from fastrom.problems import Burgers1D
    >>> solve(Burgers1D(n=64), (4.5, 0.02), dt=0.1, n_steps=10).states.shape
    (11, 64)
    """
    time_arguments = TimeArguments(
        dt=dt, n_steps=n_steps, scheme=scheme, times=times, steady=steady, t_eval=t_eval
    )
    if isinstance(model, Interpolant):
        output_times = interpolant_times(time_arguments, inputs=inputs, sensitivities=sensitivities)
        solution = model.solve(mu, output_times)
    else:
        full = full_model(model)
        accuracy = Accuracy(tolerance, max_iterations, atol)
        grid, accuracy = choose_grid(model, time_arguments, accuracy)
        request = SolveRequest(model, grid, accuracy, sensitivities=bool(sensitivities))
        mus = full.checked_mu(mu)[None]  # a batch of one
        signals = request.tabulated([full.signal(inputs)])
        (solution,) = request.run(mus, signals)

    failure = solution.failure
    if failure is not None:
        if failure.step == 0 and isinstance(failure.__cause__, InputError):
            raise failure.__cause__
        failure.solution = solution
        raise failure
    if solution.warnings:
        warn_about([solution.warnings])
    return solution
