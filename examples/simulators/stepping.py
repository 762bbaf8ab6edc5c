"""Simulators that advance their own state, each a dict of arrays. They know nothing of fastrom."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_banded
from scipy.sparse.linalg import splu, spsolve


def _differences(n):
    """The matrix of differences from `n` cells in a line to the faces between them."""
    return sp.diags([-1.0, 1.0], [0, 1], (n - 1, n))


class Cavity:
    """Incompressible flow in a cavity with sliding walls, on a staggered grid.

    mu: the viscosity, and the speeds of the top, the bottom and the left wall.
    """

    dt = 0.004
    n_steps = 1000
    bounds = (0.0025, 0.01), (0.6, 1.2), (-0.6, 0.6), (-0.4, 0.4)

    def __init__(self, n=64):
        self.n = n
        line = _differences(n).T @ _differences(n)
        # The pressure is free up to a constant, so one cell's is pinned.
        pinned = sp.csc_matrix(([1.0], ([0], [0])), (n * n, n * n))
        self.poisson = splu(sp.csc_matrix(sp.kronsum(line, line) + pinned), "MMD_AT_PLUS_A")

    def initial_state(self, mu):
        return {"u": np.zeros((self.n, self.n + 1)), "v": np.zeros((self.n + 1, self.n))}

    def step(self, x, t, mu):
        """An explicit step of the momentum, and a projection that removes its divergence."""
        viscosity, top, bottom, left = mu
        u = x["u"]
        v = x["v"]
        n = self.n
        u_padded = np.vstack([2 * bottom - u[:1], u, 2 * top - u[-1:]])
        v_padded = np.hstack([2 * left - v[:, :1], v, -v[:, -1:]])
        corners = (u_padded[1:] + u_padded[:-1]) * (v_padded[:, 1:] + v_padded[:, :-1]) / 4
        uu = (u[:, 1:] + u[:, :-1]) ** 2 / 4
        vv = (v[1:] + v[:-1]) ** 2 / 4
        du = viscosity * n * (np.diff(u, 2, 1) + np.diff(u_padded, 2, 0)[:, 1:-1])
        dv = viscosity * n * (np.diff(v, 2, 0) + np.diff(v_padded, 2, 1)[1:-1])
        u[:, 1:-1] += self.dt * n * (du - np.diff(uu) - np.diff(corners, axis=0)[:, 1:-1])
        v[1:-1] += self.dt * n * (dv - np.diff(vv, axis=0) - np.diff(corners)[1:-1])

        divergence = np.diff(u) + np.diff(v, axis=0)
        p = self.poisson.solve(-divergence.ravel()).reshape(n, n)
        u[:, 1:-1] -= np.diff(p)
        v[1:-1] -= np.diff(p, axis=0)
        return x


class Vortices:
    """Two vortices in a periodic box, by a pseudo-spectral method.

    mu: the viscosity, the second one's strength, and half their distance.
    """

    dt = 0.04
    n_steps = 400
    bounds = (0.002, 0.006), (0.8, 1.2), (0.7, 0.85)

    def __init__(self, n=128):
        self.y, self.x = 2 * np.pi * np.mgrid[:n, :n] / n - np.pi
        self.ky = np.fft.fftfreq(n, 1 / n)[:, None]
        self.kx = np.fft.rfftfreq(n, 1 / n)[None]
        self.k2 = self.kx**2 + self.ky**2
        self.inverse = np.divide(1, self.k2, out=np.zeros_like(self.k2), where=self.k2 > 0)
        self.kept = (np.abs(self.kx) < n / 3) & (np.abs(self.ky) < n / 3)  # against aliasing

    def initial_state(self, mu):
        left, right = (np.exp(-np.pi * ((self.x - d) ** 2 + self.y**2)) for d in (-mu[2], mu[2]))
        return {"vorticity": left + mu[1] * right}

    def advection(self, w):
        """The rate of change of the vorticity's spectrum `w` by advection."""
        stream = w * self.inverse
        u = np.fft.irfft2(1j * self.ky * stream)
        v = np.fft.irfft2(-1j * self.kx * stream)
        wx = np.fft.irfft2(1j * self.kx * w)
        wy = np.fft.irfft2(1j * self.ky * w)
        return -np.fft.rfft2(u * wx + v * wy) * self.kept

    def step(self, x, t, mu):
        """Heun's method, with the viscous decay integrated exactly."""
        w = np.fft.rfft2(x["vorticity"])
        decay = np.exp(-mu[0] * self.k2 * self.dt)
        first = self.advection(w)
        second = self.advection(decay * (w + self.dt * first))
        return {"vorticity": np.fft.irfft2(decay * w + self.dt / 2 * (decay * first + second))}

    def velocity(self, x, t, mu):
        w = np.fft.rfft2(x.reshape(self.x.shape))
        return np.fft.irfft2(self.advection(w) - mu[0] * self.k2 * w).ravel()


class Basin:
    """Shallow water with rotation. mu: the depth, the hump's height, the Coriolis parameter."""

    dt = 100.0
    n_steps = 500
    bounds = (80, 120), (0.5, 2), (0.5e-4, 1.5e-4)

    def __init__(self, n=100):
        self.n = n
        self.dx = 1e6 / n

    def initial_state(self, mu):
        n = self.n
        y, x = (np.mgrid[:n, :n] + 0.5) / n
        hump = mu[1] * np.exp(-((x - 0.35) ** 2 + (y - 0.4) ** 2) / 0.02)
        return {"height": hump, "u": np.zeros((n, n + 1)), "v": np.zeros((n + 1, n))}

    def step(self, x, t, mu):
        """Update u, v and then the height, each from the newest values, on a staggered grid."""
        depth, _, coriolis = mu
        h = x["height"]
        u = x["u"]
        v = x["v"]
        dt = self.dt
        v_at_u = (v[1:, 1:] + v[1:, :-1] + v[:-1, 1:] + v[:-1, :-1]) / 4
        u[:, 1:-1] += dt * (coriolis * v_at_u - 9.81 / self.dx * np.diff(h))
        u_at_v = (u[1:, 1:] + u[1:, :-1] + u[:-1, 1:] + u[:-1, :-1]) / 4
        v[1:-1] -= dt * (coriolis * u_at_v + 9.81 / self.dx * np.diff(h, axis=0))

        # The flows of water through the faces, with the upwind height.
        east = np.zeros_like(u)
        north = np.zeros_like(v)
        east[:, 1:-1] = u[:, 1:-1] * (depth + np.where(u[:, 1:-1] > 0, h[:, :-1], h[:, 1:]))
        north[1:-1] = v[1:-1] * (depth + np.where(v[1:-1] > 0, h[:-1], h[1:]))
        h -= dt / self.dx * (np.diff(east) + np.diff(north, axis=0))
        return x


class Channel:
    """Lattice Boltzmann flow past a disc. mu: the relaxation time, the body force."""

    dt = 1.0
    n_steps = 2000
    bounds = (0.65, 0.9), (1e-5, 4e-5)
    # The nine directions of the D2Q9 lattice.
    cx = np.array([0, 1, 0, -1, 0, 1, -1, -1, 1])[:, None, None]
    cy = np.array([0, 0, 1, 0, -1, 1, 1, -1, -1])[:, None, None]
    weights = np.array([16, 4, 4, 4, 4, 1, 1, 1, 1])[:, None, None] / 36
    opposite = (0, 3, 4, 1, 2, 7, 8, 5, 6)

    def __init__(self):
        y, x = np.mgrid[:40, :96]
        self.solid = (y == 0) | (y == 39) | ((x - 24) ** 2 + (y - 18) ** 2 <= 36)

    def initial_state(self, mu):
        return {"f": self.weights * np.ones(self.solid.shape)}

    def step(self, x, t, mu):
        """Collide, bounce back from the solid cells, and stream."""
        f = x["f"]
        density = f.sum(axis=0)
        u = (f * self.cx).sum(axis=0) / density
        v = (f * self.cy).sum(axis=0) / density
        along = 3 * (self.cx * u + self.cy * v)
        equilibrium = density * self.weights * (1 + along + along**2 / 2 - 1.5 * (u**2 + v**2))
        after = f + (equilibrium - f) / mu[0] + 3 * self.weights * self.cx * mu[1]
        after[:, self.solid] = f[self.opposite, :][:, self.solid]
        shifts = zip(after, self.cy.flat, self.cx.flat, strict=True)
        streamed = [np.roll(population, (dy, dx), (0, 1)) for population, dy, dx in shifts]
        return {"f": np.array(streamed)}


class Plate:
    """A radiating plate with two heaters, as inputs. mu: the conductivity, the loss."""

    dt = 0.02
    n_steps = 200
    room = 293.15  # its temperature
    bounds = (0.01, 0.03), (0.5, 2)
    input_bounds = (0, 1), (0, 1)

    def __init__(self, n=40):
        y, x = (np.mgrid[:n, :n].reshape(2, -1) + 0.5) / n
        places = (0.3, 0.3), (0.7, 0.6)
        self.heaters = np.array(
            [1500 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.01) for a, b in places]
        )
        identity = sp.identity(n)
        faces = _differences(n)
        self.n = n
        self.gradient = sp.vstack([sp.kron(identity, faces), sp.kron(faces, identity)]).tocsr()

    def initial_state(self, mu):
        return {"T": np.full((self.n, self.n), self.room)}

    def step(self, x, t, mu, u):
        """Backward Euler, iterated with the conductivity held and the loss linearised."""
        old = x["T"].ravel()
        dt = self.dt
        room = self.room
        new = old
        change = np.inf
        while change > 1e-6:
            conductivity = mu[0] * (abs(self.gradient) @ new / 2 / room) ** 1.5 * self.n**2
            loss = mu[1] * (new**4 - room**4) / (4 * room**3)
            slope = mu[1] * (new / room) ** 3
            conduction = self.gradient.T @ sp.diags(dt * conductivity) @ self.gradient
            matrix = conduction + sp.diags(1 + dt * slope)
            better = spsolve(matrix.tocsc(), old + dt * (u @ self.heaters - loss + slope * new))
            change = np.abs(better - new).max()
            new = better
        return {"T": new.reshape(self.n, self.n)}


class Soil:
    """Richards' equation, with rain as the input. mu: the conductivity, and its exponent."""

    dt = 0.01
    n_steps = 300
    bounds = (0.5, 1.5), (1.5, 3)
    input_bounds = ((0, 0.25),)

    def __init__(self, n=400):
        self.n = n

    def initial_state(self, mu):
        return {"head": -(np.arange(self.n) + 0.5) / self.n}

    def step(self, x, t, mu, u):
        """Backward Euler by Picard's iteration, with the conductivity a exp(b h)."""
        a, b = mu
        h = x["head"]
        n = self.n
        dt = self.dt
        before = 0.35 * np.exp(b * h)
        for _ in range(50):
            wet = np.exp(b * h)
            k = a * np.r_[(1 + wet[0]) / 2, (wet[1:] + wet[:-1]) / 2]
            links = np.r_[2 * k[0], k[1:], 0] * n
            upwards = np.r_[-links[:-1] * np.diff(h, prepend=0) - k, -u[0]]
            diagonal = 0.35 * b * wet / dt + n * (links[1:] + links[:-1])
            bands = np.array([-n * links[:-1], diagonal, -n * links[1:]])
            change = solve_banded((1, 1), bands, (before - 0.35 * wet) / dt - n * np.diff(upwards))
            h = h + change
            if np.abs(change).max() < 1e-9:
                return {"head": h}
        raise RuntimeError("the Picard iteration did not converge")


class SteepeningWave:
    """Inviscid Burgers by MUSCL-Hancock, from mu[1] + mu[0] sin(2 pi x)."""

    dt = 0.002
    n_steps = 200
    bounds = (0.3, 0.7), (0.8, 1.2)

    def __init__(self, n=2048):
        self.n = n

    def initial_state(self, mu):
        return {"u": mu[1] + mu[0] * np.sin(2 * np.pi * (np.arange(self.n) + 0.5) / self.n)}

    def _divergence(self, u, ahead):
        """The divergence of the flux, with the faces' values taken `ahead` in time."""
        behind = u - np.roll(u, 1)
        front = np.roll(u, -1) - u
        least = np.minimum(2 * np.minimum(abs(behind), abs(front)), abs(behind + front) / 2)
        slope = np.where(behind * front > 0, np.sign(front) * least, 0)
        centre = u - ahead * self.n * u * slope
        left = centre + slope / 2
        right = np.roll(centre - slope / 2, -1)
        flux = np.maximum(np.maximum(left, 0) ** 2, np.minimum(right, 0) ** 2) / 2
        return self.n * (flux - np.roll(flux, 1))

    def step(self, x, t, mu):
        u = x["u"]
        remaining = self.dt
        while remaining > 0:
            dt = min(remaining, 0.8 / (self.n * np.abs(u).max()))
            u = u - dt * self._divergence(u, ahead=dt / 2)
            remaining = remaining - dt
        return {"u": u}

    def velocity(self, x, t, mu):
        return -self._divergence(x, ahead=0.0)
