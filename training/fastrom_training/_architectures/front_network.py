"""A network of position whose first layer is a set of fronts, each placed and sharpened by z.

    u(x, z) = dense(x, tanh(s_k(z) d_k(x, z)), ...),    d_k the signed distance from front k

A dense network alone cannot follow a jump a few cells wide. Here the front's place is a smooth
function of z, and so needs few runs. The head is a polynomial in mu, for the same reason.
"""

import math
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fastrom_training._networks import ACTIVATIONS, Network
from fastrom_training._recipe import Recipe

CLOCK_UNITS = 14  # functions of the time, which each monomial of mu multiplies
FIRST_SHARPNESS = 8.0  # Wide at first, so that each front is drawn to a jump from afar.
# Of a monomial's weights, times its degree squared. Between few runs it keeps z's effect smooth.
DECAY = 0.1


class Freedom(NamedTuple):
    """How the head may depend on z."""

    has_time: bool
    degree: int
    may_bend: list[bool]  # for each coordinate


class Head(nn.Module):
    def __init__(self, freedom: Freedom, width: int) -> None:
        super().__init__()
        (has_time, degree, may_bend), dim = freedom, len(freedom.may_bend)
        units = CLOCK_UNITS * has_time
        monomials = list(combinations_with_replacement(range(1 + dim - has_time), max(degree, 1)))
        # Columns of products: for each factor, a parameter or else the number 1.
        factors = torch.tensor(monomials).repeat_interleave(1 + has_time + units, dim=0).T
        picks = torch.nn.functional.one_hot(factors, 1 + dim - has_time).swapaxes(1, 2).float()
        self.picks: Tensor
        self.ones: Tensor
        self.spread: Tensor
        self.register_buffer(
            "picks", nn.functional.pad(0.5 * picks[:, 1:], (0, 0, int(has_time), 0))
        )
        self.register_buffer("ones", picks[:, 0].clone())
        self.register_buffer("spread", torch.eye(1 + has_time + units).repeat(1, len(monomials)))
        # Each parameter is bent first, so that a steep end of its range needs no higher degree.
        self.bends = nn.Parameter(torch.zeros(2, dim))
        self.may_bend: Tensor
        self.register_buffer("may_bend", torch.tensor(may_bend).float())
        self.clock = nn.Linear(1, units) if has_time else None
        self.out, self.dim = nn.Linear(factors.shape[1], width, bias=False), dim

    def forward(self, z: Any) -> Any:
        square, cube = self.bends * self.may_bend
        bent = z + z * z * (z * cube + square)
        products = bent @ self.picks[0] + self.ones[0]
        for picks, ones in zip(self.picks[1:], self.ones[1:], strict=True):
            products = products * (bent @ picks + ones)
        if self.clock is not None:
            t = z.split([1, self.dim - 1], -1)[0]
            functions = torch.cat([t, nn.functional.silu(self.clock(t))], -1)
            products = products * (functions @ self.spread[1:] + self.spread[0])
        return self.out(products)


class FrontNetwork(Network):
    def __init__(
        self,
        freedom: Freedom,
        periodic: tuple[bool, ...],
        n_channels: int,
        recipe: Recipe,
    ) -> None:
        super().__init__()
        assert recipe.hidden and recipe.fronts
        d, k, width = len(periodic), recipe.fronts, recipe.hidden[0]
        self.periodic, self.activation = periodic, ACTIVATIONS[recipe.activation]()
        self.n_features = (2 + (periodic == (True,))) * k + (d > 1) * width
        n_embedded = d + sum(periodic)
        self.sizes = {
            "place": k,
            "sharpness": k,
            "bias": width,
            "gain": width,
            "level": n_channels,
            "heights": 2 * k * n_channels,
        }
        if d > 1:
            self.sizes |= {"normal": n_embedded * k, "warp": width, "shift": d}
            self.warp, self.bend = nn.Linear(n_embedded, width), nn.Linear(width, k, bias=False)
        self.head = Head(freedom, sum(self.sizes.values()))
        self.position, self.first = (
            nn.Linear(n_embedded, width),
            nn.Linear(self.n_features, width, bias=False),
        )
        self.layers = nn.ModuleList(
            nn.Linear(*pair) for pair in pairwise([*recipe.hidden, n_channels])
        )
        self.places: Tensor
        self.normals: Tensor
        self.wraps: Tensor
        self.register_buffer("places", torch.linspace(-0.9, 0.9, k))
        self.register_buffer("normals", torch.zeros(n_embedded, k))
        self.register_buffer("wraps", torch.eye(d)[:, list(periodic)] * math.pi)

    @torch.no_grad()
    def initialise(self, init: str, generator: torch.Generator) -> None:
        gains = {
            "head.clock.weight": 2.5,
            "head.out.weight": 0.05,
            "warp.weight": 3,
            "bend.weight": 0.1,
            "position.weight": 0.4,
        }
        for name, layer in self.named_modules():
            if isinstance(layer, nn.Linear):
                for kind, values in layer.named_parameters():
                    bound = gains.get(
                        f"{name}.{kind}", 0.4 if name == "position" else 1
                    ) / math.sqrt(layer.in_features)
                    values.uniform_(-bound, bound, generator=generator)
        self.normals.copy_(
            nn.functional.normalize(self.normals.normal_(generator=generator), dim=0)
        )

    @torch.no_grad()
    def regularise(self, learning_rate: float) -> None:
        degrees = len(self.head.ones) - self.head.ones.sum(dim=0)
        self.head.out.weight.mul_((1 - DECAY * learning_rate * degrees**2).clamp(min=0))

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        return self.trunk(self.head(z)[:, None], x)

    def trunk(self, code: Any, x: Any) -> Any:
        """From (batch, 1, code) and positions, (point, axis) or (batch, point, axis)."""
        given = dict(zip(self.sizes, code.split(list(self.sizes.values()), -1), strict=True))
        x, distances, others = self._distances(given, x)
        fronts = torch.tanh(distances * (torch.exp(given["sharpness"] * 2.0) * FIRST_SHARPNESS))
        kinks = fronts * distances
        y = self.first(torch.cat([fronts, kinks, *others], -1)) + self.position(x)
        y = (y + given["bias"]) * (given["gain"] + 1.0)
        for layer in self.layers:
            y = layer(self.activation(y))
        heights = given["heights"].reshape(-1, 2 * self.sizes["place"], self.sizes["level"])
        return y + given["level"] + torch.cat([fronts, kinks], -1) @ heights

    def _distances(self, given: dict[str, Any], x: Any) -> tuple[Any, Any, list[Any]]:
        """The embedded position, the distance from each front, and further features."""
        places = given["place"] + self.places
        if self.periodic == (False,):
            return x, x - places, []
        if self.periodic == (True,):
            phases = (x - places) * math.pi
            return self._embedded(x), torch.sin(phases) * (1 / math.pi), [torch.cos(phases)]
        x = self._embedded(x - given["shift"]) if any(self.periodic) else x
        warped = torch.tanh(self.warp(x) + given["warp"])
        normals = given["normal"].reshape(-1, *self.normals.shape) + self.normals
        return x, x @ normals - places + self.bend(warped), [warped]

    def _embedded(self, x: Any) -> Any:
        plain = (
            []
            if all(self.periodic)
            else [x @ torch.eye(len(self.wraps)).to(self.wraps)[:, [not p for p in self.periodic]]]
        )
        return torch.cat([*plain, torch.sin(x @ self.wraps), torch.cos(x @ self.wraps)], -1)
