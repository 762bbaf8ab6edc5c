"""What a solution must satisfy, worked out without fastrom."""

import numpy as np

from .problems import DT, TIMES

# The coefficients of the states and of dt times the velocities, newest first.
MULTISTEP = {
    "backward_euler": ((1, -1), (1, 0)),
    "forward_euler": ((1, -1), (0, 1)),
    "trapezoidal": ((1, -1), (1 / 2, 1 / 2)),
    "bdf2": ((3 / 2, -2, 1 / 2), (1, 0, 0)),
    "bdf3": ((11 / 6, -3, 3 / 2, -1 / 3), (1, 0, 0, 0)),
    "adams_bashforth2": ((1, -1, 0), (0, 3 / 2, -1 / 2)),
}


def own_loop(problem, mu, signal):
    """The states of a simulator that steps."""
    path = [problem.initial_state(mu)]
    for t in TIMES[:-1]:
        path.append(problem.step(path[-1], t, mu, signal(t) if signal else ()))
    return np.array(path)


def scheme_residuals(problem, states, mu, signal):
    """For each step that the scheme's own formula takes, what it leaves over."""

    def f(x, t):
        return problem.velocity(x, t, mu, signal(t) if signal else ())

    if problem.scheme in MULTISTEP:
        alpha, beta = MULTISTEP[problem.scheme]
        velocities = np.array([f(x, t) for x, t in zip(states, TIMES, strict=True)])
        windows = [n - np.arange(len(alpha)) for n in range(len(alpha) - 1, len(states))]
        return np.array([alpha @ states[w] - DT * (beta @ velocities[w]) for w in windows])
    method = heun if problem.scheme == "heun" else rk4
    steps = zip(states[:-1], TIMES[:-1], TIMES[1:], strict=True)
    return states[1:] - [method(f, *step) for step in steps]


def heun(f, x, start, end):
    first = f(x, start)
    return x + DT / 2 * (first + f(x + DT * first, end))


def rk4(f, x, start, end):
    middle = (start + end) / 2
    first = f(x, start)
    second = f(x + DT / 2 * first, middle)
    third = f(x + DT / 2 * second, middle)
    fourth = f(x + DT * third, end)
    return x + DT / 6 * (first + 2 * second + 2 * third + fourth)


def by_field(problem, states):
    """(field, time, cell)"""
    return np.array(
        [np.reshape(problem.split(x), (problem.n_fields, -1)) for x in states]
    ).swapaxes(0, 1)


def variation(values):
    """The denominator of the field error, for an array with time first."""
    return min(np.linalg.norm(values - values.mean()), np.linalg.norm(values - values[0]))


def state_error(problem, difference, exact):
    """The largest field error of a difference from the states `exact`."""
    pairs = zip(by_field(problem, difference), by_field(problem, exact), strict=True)
    return max(np.linalg.norm(gap) / variation(field) for gap, field in pairs)


def output_error(difference, exact):
    pairs = zip(difference.T, exact.T, strict=True)
    return max(np.linalg.norm(gap) / variation(output) for gap, output in pairs)


def outputs_of(problem, states, mu, times=TIMES):
    return np.array([problem.observed(x, t, mu) for x, t in zip(states, times, strict=True)])
