"""Runge-Kutta methods, with each stage written in terms of the earlier ones.

    x_i = sum_(j<i) (a_ij x_j + dt b_ij f(x_j)) + dt b_ii f(x_i)

Source: Shu and Osher, J. Comput. Phys. 77 (1988).
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """One stage of a Runge-Kutta step, at the time t + offset dt.

        x = sum_i states[i] x_i + dt (sum_i velocities[i] f_i + implicit f(x))

    Index 0 is the start of the step, and index i its i-th stage. A saved Stepper holds a hash of
    the stages' repr, so the names here, and whether a coefficient is 1 or 1.0, must stay.
    """

    offset: float
    states: tuple[float, ...]
    velocities: tuple[float, ...] = ()
    implicit: float = 0.0


@dataclass(frozen=True)
class RungeKutta:
    """A tableau in Shu-Osher form. The last stage is the new state."""

    stages: tuple[Stage, ...]
    order: int
