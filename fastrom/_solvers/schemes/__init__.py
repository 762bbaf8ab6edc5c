"""Time schemes as data: the coefficients of a `multistep` method, or a `runge_kutta` tableau.

Each other file defines a family of schemes, which `SCHEMES` lists by the names that users give.
None of them solves anything: `plan` unrolls a scheme into stages for the time loop.
"""

from fastrom._support.registry import Registry

from .multistep import Multistep, starter
from .runge_kutta import RungeKutta

__all__ = ["SCHEMES", "Multistep", "RungeKutta", "Scheme", "resolve", "starter"]

Scheme = Multistep | RungeKutta

SCHEMES: Registry[Scheme] = Registry(
    "scheme",
    __name__,
    forward_euler="theta:FORWARD_EULER",
    backward_euler="theta:BACKWARD_EULER",
    trapezoidal="theta:TRAPEZOIDAL",
    bdf2="bdf:BDF2",
    bdf3="bdf:BDF3",
    adams_bashforth2="adams:ADAMS_BASHFORTH2",
    heun="second_order:HEUN",
    ssprk2="second_order:HEUN",
    midpoint="second_order:MIDPOINT",
    ssprk3="ssprk3:SSPRK3",
    rk4="rk4:RK4",
    step="step:STEP",
)


def resolve(scheme: str | Scheme) -> Scheme:
    """The scheme of that name, or the scheme itself. An unknown name is an `InputError`."""
    return scheme if isinstance(scheme, Scheme) else SCHEMES.choose(scheme)
