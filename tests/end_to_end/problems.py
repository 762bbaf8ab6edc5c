"""Small, ordinary problems, drawn from a seed, and written in plain NumPy."""

from dataclasses import dataclass

import numpy as np

import fastrom

DT = 0.025
N_STEPS = 40
TIMES = DT * np.arange(N_STEPS + 1)
BOUNDS = np.array([(1.0, 2.0), (0.5, 1.5)])

POINTS = {
    grid: np.meshgrid(*[np.linspace(0, 1, n) for n in grid], indexing="ij")
    for grid in [(60,), (10, 6), (360,), (60, 6)]
}

# Each field's (zero, size), for the first field and for the second.
UNITS = {
    "plain": ((0.0, 1.0), (0.0, 1.0)),
    "kelvin": ((293.15, 0.5), (0.0, 1.0)),
    "mixed": ((1e5, 300.0), (0.0, 1e-6)),
}
CHOICES = {
    "equation": ("heat", "reaction", "advection", "burgers", "plate", "mixing", "opaque"),
    "start": ("zero", "constant", "profile", "from mu"),
    "fields": ("one", "named", "channels"),
    "units": tuple(UNITS),
    "outputs": ("none", "matrix", "function"),
    "n_inputs": (0, 0, 1, 2),
    "forcing": ("steady", "wave", "switch"),
    "scheme": (
        *("backward_euler", "bdf2", "bdf3", "trapezoidal"),
        *("forward_euler", "adams_bashforth2", "heun", "rk4"),
    ),
    "way_in": ("velocity", "velocity", "step", "runs"),
    "route": ("reduce", "by hand"),
    "projection": ("lspg", "galerkin"),
    "sampler": ("ecsw", "ecsw", "gappy", "collocation"),
    "n_cells": (60, 360),
}


@dataclass(frozen=True)
class Problem:
    """One value from each of `CHOICES`. The fields live on a grid in one or two dimensions."""

    seed: int
    equation: str
    start: str
    fields: str
    units: str
    outputs: str
    n_inputs: int
    forcing: str
    scheme: str
    way_in: str
    route: str
    projection: str
    sampler: str
    n_cells: int

    @staticmethod
    def drawn(seed):
        """Each choice runs through a shuffled list, so the first few seeds meet every value."""
        chosen = {}
        for number, (name, values) in enumerate(CHOICES.items()):
            block, place = divmod(seed, len(values))
            order = np.random.default_rng([number, block]).permutation(len(values))
            chosen[name] = values[order[place]]
        if chosen["equation"] == "opaque":
            chosen["n_cells"] = 60  # Its Jacobian is differenced column by column.
        return Problem(seed, **chosen)

    @property
    def grid(self):
        return (self.n_cells // 6, 6) if self.equation == "plate" else (self.n_cells,)

    @property
    def n_fields(self):
        return 1 if self.fields == "one" else 2

    def bump(self, centre):
        return np.exp(-15 * sum((axis - centre) ** 2 for axis in POINTS[self.grid]))

    def split(self, x):
        """The fields of a flat state, each on the grid."""
        if self.fields == "channels":
            return [x[i::2].reshape(self.grid) for i in range(2)]
        return list(x.reshape(self.n_fields, *self.grid))

    def joined(self, fields):
        axis = 1 if self.fields == "channels" else 0
        return np.stack([np.ravel(field) for field in fields], axis=axis).ravel()

    def initial_state(self, mu):
        shape = {
            "zero": np.zeros(self.grid),
            "constant": np.full(self.grid, 0.4),
            "profile": 0.6 * self.bump(0.6),
            "from mu": 0.4 * mu[0] * self.bump(0.4 + 0.1 * mu[1]),
        }[self.start]
        units = UNITS[self.units][: self.n_fields]
        return self.joined([zero + size * shape for zero, size in units])

    def velocity(self, x, t, mu, u=()):
        units = UNITS[self.units][: self.n_fields]
        values = [(f - zero) / size for f, (zero, size) in zip(self.split(x), units, strict=True)]
        rates = [self.transport(values[0], mu) + self.source(t, mu, u)]
        if self.n_fields == 2:
            rates[0] = rates[0] - 0.5 * values[0] * values[1]
            rates.append(second_difference(values[1]) + mu[1] * (values[0] - values[1]))
        return self.joined([size * rate for rate, (_, size) in zip(rates, units, strict=True)])

    def transport(self, c, mu):
        diffusion = 2 * mu[0] * second_difference(c)
        if self.equation == "reaction":
            return diffusion + 2 * c * (1 - c)
        if self.equation == "advection":
            return 0.2 * diffusion - 5 * mu[0] * np.diff(c, prepend=0.0)
        if self.equation == "burgers":
            return diffusion - 2 * (c**2 - np.roll(c, 1) ** 2)
        if self.equation == "plate":
            return 0.5 * diffusion - c**3
        if self.equation == "mixing":
            return diffusion - mu[0] * c * np.mean(c**2)
        if self.equation == "opaque":  # An index that depends on the state cannot be traced.
            return diffusion - c**2 + 0 * c.argmax()
        return diffusion

    def source(self, t, mu, u):
        strength = mu[1]
        if self.forcing == "wave":
            strength = mu[1] * (1 + 0.5 * np.sin(5 * t))
        if self.forcing == "switch" and t >= 0.5:
            strength = 0.3 * mu[1]
        heating = strength * self.bump(0.3)
        for i in range(self.n_inputs):
            heating = heating + u[i] * self.bump(0.5 + 0.3 * i)
        return heating

    def step(self, x, t, mu, u=()):
        """Heun's method, with the inputs held."""
        predicted = x + DT * self.velocity(x, t, mu, u)
        return (x + predicted + DT * self.velocity(predicted, t + DT / 2, mu, u)) / 2

    @property
    def matrix(self):
        """The first field's mean, and one unknown of the last field."""
        rows = np.zeros((2, self.n_fields, *self.grid))
        rows[0, 0] = 1 / self.n_cells
        rows[1, -1].flat[self.n_cells // 3] = 1
        return np.array([self.joined(row) for row in rows])

    def observed(self, x, t, mu):
        if self.outputs == "matrix":
            return self.matrix @ x
        zero, size = UNITS[self.units][0]
        first = (self.split(x)[0] - zero) / size
        return np.array([mu[0] * np.mean(first**2), np.ravel(first)[self.n_cells // 4] + 0.1 * t])

    def signal(self, number):
        """Smooth inputs between 0 and 1, or None."""
        if self.n_inputs == 0:
            return None
        rng = np.random.default_rng([self.seed, number])
        frequencies = rng.uniform(2, 12, self.n_inputs)
        phases = rng.uniform(0, 6, self.n_inputs)
        return lambda t: 0.5 + 0.45 * np.sin(frequencies * t + phases)

    def model(self):
        """The full model, as a user would wrap it."""
        options = {"n_inputs": self.n_inputs, "grid": self.grid}
        if self.way_in == "velocity":
            return self.function_model(options)
        return self.step_model(options)

    def function_model(self, options):
        if self.fields == "named":
            options["fields"] = {"a": slice(self.n_cells), "b": slice(self.n_cells, None)}
            options["channels_first"] = True
        if self.outputs != "none":
            options["outputs"] = self.matrix if self.outputs == "matrix" else self.observed
        return fastrom.FunctionModel(
            self.velocity, self.initial_state, n_channels=self.n_fields, **options
        )

    def step_model(self, options):
        def step(state, t, mu, u=()):
            return self.as_state(self.step(self.as_flat(state), t, mu, u))

        def observed(state, t, mu):
            return self.observed(self.as_flat(state), t, mu)

        if self.outputs != "none":
            options["outputs"] = self.matrix if self.outputs == "matrix" else observed
        return fastrom.StepModel(
            step, lambda mu: self.as_state(self.initial_state(mu)), DT, **options
        )

    def as_state(self, x):
        """The state as a simulator would hold it."""
        if self.fields == "named":
            return dict(zip("ab", self.split(x), strict=True))
        if self.fields == "channels":
            return x.reshape(*self.grid, 2)
        return x.reshape(self.grid)

    def as_flat(self, state):
        return self.joined(state.values()) if self.fields == "named" else np.ravel(state)


def second_difference(c):
    """Summed over the axes, with insulated walls."""
    along_rows = np.concatenate([c[1:], c[-1:]]) - 2 * c + np.concatenate([c[:1], c[:-1]])
    if c.ndim == 1:
        return along_rows
    return along_rows + np.diff(np.pad(c, [(0, 0), (1, 1)], "edge"), 2)
