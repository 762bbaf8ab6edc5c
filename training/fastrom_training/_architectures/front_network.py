"""A network of position whose first layer is a set of fronts, each placed and sharpened by z.

    u(x, z) = dense(x, tanh(s_k(z) d_k(x, z)), ...),    d_k the signed distance from front k

A dense network alone cannot follow a jump a few cells wide. Here the front's place is a smooth
function of z, and so needs few runs. The head is a polynomial in mu, for the same reason.

The head turns z into a code, and the trunk turns that code and a position into values. Both also
run on `Symbol`s, which is how they are exported, so they use only the operations that those have.
Checkpoints hold the layers and buffers by name, and a seed fills them in their order.
"""

import math
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fastrom_training._networks import ACTIVATIONS, Network
from fastrom_training._recipe import Recipe

TIME_UNITS = 14  # learnt functions of the time, which each monomial of mu multiplies
FIRST_SHARPNESS = 8.0  # Wide at first, so that each front is drawn to a jump from afar.
# Of a monomial's weights, times its degree squared. Between few runs it keeps z's effect smooth.
WEIGHT_DECAY = 0.1
# A layer's first weights are uniform within a gain over the root of its inputs. The rest have 1.
INITIAL_GAINS = {
    "head.clock.weight": 2.5,
    "head.out.weight": 0.05,
    "warp.weight": 3.0,
    "bend.weight": 0.1,
    "position.weight": 0.4,
    "position.bias": 0.4,
}


class HeadBasis(NamedTuple):
    """Which functions of z the head combines."""

    has_time: bool  # whether the first coordinate is the time
    degree: int  # of the polynomial in the others
    may_bend: list[bool]  # for each coordinate: whether it first passes through a learnt cubic


class Head(nn.Module):
    """A linear map of products, each a monomial of mu times a function of the time.

    The functions of the time are 1, t and a few learnt ones. Without a time there is only 1.
    """

    # These select with matrix products, which a `Symbol` can export:
    picks: Tensor  # (factor, dim, product): 0.5 where that factor of the monomial is a parameter
    ones: Tensor  # (factor, product): 1 where it is the number 1 instead
    spread: Tensor  # (function of the time, product): 1 for the product's function
    may_bend: Tensor  # (dim,)

    def __init__(self, basis: HeadBasis, width: int) -> None:
        super().__init__()
        self.dim = len(basis.may_bend)
        n_time_coordinates = 1 if basis.has_time else 0
        n_time_functions = 2 + TIME_UNITS if basis.has_time else 1
        n_choices = 1 + self.dim - n_time_coordinates  # A factor is the number 1, or a parameter.
        monomials = list(combinations_with_replacement(range(n_choices), max(basis.degree, 1)))

        factors = torch.tensor(monomials).repeat_interleave(n_time_functions, dim=0).T
        choices = nn.functional.one_hot(factors, n_choices).swapaxes(1, 2).float()
        picks = nn.functional.pad(0.5 * choices[:, 1:], (0, 0, n_time_coordinates, 0))
        self.register_buffer("picks", picks)
        self.register_buffer("ones", choices[:, 0].clone())
        self.register_buffer("spread", torch.eye(n_time_functions).repeat(1, len(monomials)))

        # Each parameter is bent first, so that a steep end of its range needs no higher degree.
        self.bends = nn.Parameter(torch.zeros(2, self.dim))
        self.register_buffer("may_bend", torch.tensor(basis.may_bend).float())
        self.clock = nn.Linear(1, TIME_UNITS) if basis.has_time else None
        self.out = nn.Linear(factors.shape[1], width, bias=False)

    def forward(self, z: Any) -> Any:
        """The code, (batch, width), from z, (batch, dim)."""
        quadratic, cubic = self.bends * self.may_bend
        bent = z + z * z * (z * cubic + quadratic)
        products = bent @ self.picks[0] + self.ones[0]
        for picks, ones in zip(self.picks[1:], self.ones[1:], strict=True):
            products = products * (bent @ picks + ones)
        if self.clock is not None:
            t, _ = z.split([1, self.dim - 1], -1)
            time_functions = torch.cat([t, nn.functional.silu(self.clock(t))], -1)
            products = products * (time_functions @ self.spread[1:] + self.spread[0])
        return self.out(products)


class FrontNetwork(Network):
    """The head and the trunk. `periodic` says for each axis whether it wraps around."""

    places: Tensor  # (front,): where each starts. The code adds to this.
    normals: Tensor  # (embedded axis, front): likewise, on more than one axis
    wraps: Tensor  # (axis, periodic axis): from a position to its angles

    def __init__(
        self, basis: HeadBasis, periodic: tuple[bool, ...], n_channels: int, recipe: Recipe
    ) -> None:
        super().__init__()
        assert recipe.hidden and recipe.fronts
        n_axes = len(periodic)
        n_embedded = n_axes + sum(periodic)  # A periodic axis becomes a sine and a cosine.
        n_fronts = recipe.fronts
        width = recipe.hidden[0]
        self.periodic = periodic
        self.activation = ACTIVATIONS[recipe.activation]()

        # The parts of the code, in order.
        self.sizes = {
            "place": n_fronts,
            "sharpness": n_fronts,
            "bias": width,  # of the first dense layer
            "gain": width,  # likewise
            "level": n_channels,  # is added to the output
            "heights": 2 * n_fronts * n_channels,  # of each front and kink in the output
        }
        self.n_features = 2 * n_fronts  # a front and a kink for each
        if periodic == (True,):
            self.n_features += n_fronts
        if n_axes > 1:
            self.n_features += width
            self.sizes |= {"normal": n_embedded * n_fronts, "warp": width, "shift": n_axes}
            # A small network that bends each front.
            self.warp = nn.Linear(n_embedded, width)
            self.bend = nn.Linear(width, n_fronts, bias=False)

        self.head = Head(basis, self.code_width)
        self.position = nn.Linear(n_embedded, width)
        self.first = nn.Linear(self.n_features, width, bias=False)
        widths = pairwise([*recipe.hidden, n_channels])
        self.layers = nn.ModuleList(nn.Linear(n_in, n_out) for n_in, n_out in widths)
        self.register_buffer("places", torch.linspace(-0.9, 0.9, n_fronts))
        self.register_buffer("normals", torch.zeros(n_embedded, n_fronts))
        self.register_buffer("wraps", torch.eye(n_axes)[:, list(periodic)] * math.pi)

    @property
    def code_width(self) -> int:
        return sum(self.sizes.values())

    @torch.no_grad()
    def initialise(self, init: str, generator: torch.Generator) -> None:
        """Draw the weights by INITIAL_GAINS, whatever `init` is, and random unit normals."""
        for layer_name, layer in self.named_modules():
            if not isinstance(layer, nn.Linear):
                continue
            for name, values in layer.named_parameters():
                gain = INITIAL_GAINS.get(f"{layer_name}.{name}", 1.0)
                bound = gain / math.sqrt(layer.in_features)
                values.uniform_(-bound, bound, generator=generator)
        self.normals.normal_(generator=generator)
        self.normals.copy_(nn.functional.normalize(self.normals, dim=0))

    @torch.no_grad()
    def regularise(self, learning_rate: float) -> None:
        """Shrink the head's weights, the more the higher their monomial's degree."""
        degrees = len(self.head.ones) - self.head.ones.sum(dim=0)
        self.head.out.weight.mul_((1 - WEIGHT_DECAY * learning_rate * degrees**2).clamp(min=0))

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        return self.trunk(self.head(z)[:, None], x)

    def trunk(self, code: Any, x: Any) -> Any:
        """The values, (batch, point, channel).

        `code` is (batch, 1, width). The positions `x` are (point, axis) or (batch, point, axis).
        """
        parts = dict(zip(self.sizes, code.split(list(self.sizes.values()), -1), strict=True))
        embedded, distances, other_features = self._distances(parts, x)
        sharpness = torch.exp(parts["sharpness"] * 2.0) * FIRST_SHARPNESS
        fronts = torch.tanh(distances * sharpness)
        kinks = fronts * distances  # a smooth |d|

        y = self.first(torch.cat([fronts, kinks, *other_features], -1)) + self.position(embedded)
        y = (y + parts["bias"]) * (parts["gain"] + 1.0)
        for layer in self.layers:
            y = layer(self.activation(y))

        # The fronts and kinks also reach the output directly.
        heights = parts["heights"].reshape(-1, 2 * self.sizes["place"], self.sizes["level"])
        return y + parts["level"] + torch.cat([fronts, kinks], -1) @ heights

    def _distances(self, parts: dict[str, Any], x: Any) -> tuple[Any, Any, list[Any]]:
        """The embedded position, the signed distance from each front, and further features."""
        places = parts["place"] + self.places
        if self.periodic == (False,):
            return x, x - places, []
        if self.periodic == (True,):
            phases = (x - places) * math.pi
            embedded = self._embedded(x)
            distances = torch.sin(phases) * (1 / math.pi)
            return embedded, distances, [torch.cos(phases)]

        embedded = self._embedded(x - parts["shift"]) if any(self.periodic) else x
        warped = torch.tanh(self.warp(embedded) + parts["warp"])
        normals = parts["normal"].reshape(-1, *self.normals.shape) + self.normals
        distances = embedded @ normals - places + self.bend(warped)
        return embedded, distances, [warped]

    def _embedded(self, x: Any) -> Any:
        """The axes that do not wrap around, and then the sines and cosines of those that do."""
        columns = []
        if not all(self.periodic):
            identity = torch.eye(len(self.periodic)).to(self.wraps)
            is_bounded = [not is_periodic for is_periodic in self.periodic]
            columns.append(x @ identity[:, is_bounded])
        columns.append(torch.sin(x @ self.wraps))
        columns.append(torch.cos(x @ self.wraps))
        return torch.cat(columns, -1)
