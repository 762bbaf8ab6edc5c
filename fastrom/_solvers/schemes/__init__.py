"""Time schemes as data: multistep coefficients, or a Runge-Kutta tableau."""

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
    return scheme if isinstance(scheme, Scheme) else SCHEMES.choose(scheme)
