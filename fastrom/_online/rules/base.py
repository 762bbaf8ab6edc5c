"""What `solve`, `Stepper`, derivatives, saving and export ask of a rule."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model
from fastrom._models.sample import Case, Part, Sample, Start
from fastrom._programs.program import Program
from fastrom._solvers.algebraic import start_on, with_consistent_state
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.latent_sensitivity import SolvedStages, derivatives_by_solving
from fastrom._solvers.problem import Problem
from fastrom._support.layout import Layout

Saved = tuple[dict[str, Any], dict[str, Any]]  # what goes in a file's header, and its arrays


class StepPrograms(NamedTuple):
    """A fitted rule as traced programs, which the exports run."""

    length: float  # of a step
    last_knot: int  # the number of whole steps in the fitted span
    start: Program  # from mu to z, and to what is added at equal times inside the first two steps
    advance: Program  # from z, t, mu and the inputs at both ends, to z and the indicator's growth


@dataclass(frozen=True, eq=False)
class Rule(ABC):
    """How the latent state z on a manifold advances in time.

    A new rule writes `problem`, `saved` and `restored`. The rest has defaults.
    """

    kind: ClassVar[str]  # its name in RULES
    model: Model
    manifold: Manifold
    layout: Layout
    name: str = field(default="", kw_only=True)  # what `ReducedModel.projection` says
    device: str = field(default="cpu", kw_only=True)  # where its solves may run
    sampling: Any = field(default=None, kw_only=True)  # a `Sampling`, if hyper-reduced

    @abstractmethod
    def problem(self, cases: list[Case]) -> Problem:
        """What the time loop advances, with a member for each case."""

    @abstractmethod
    def saved(self) -> Saved:
        """What `restored` needs besides the model and the manifold."""

    @staticmethod
    @abstractmethod
    def restored(
        saved: Saved, model: Model, manifold: Manifold, layout: Layout, device: str
    ) -> "Rule":
        """The inverse of `saved`. Raises ValueError on parts that disagree."""

    def solvable_grid(self, grid: TimeGrid) -> TimeGrid:
        """The grid to solve on when this one is asked for. Raises if there is none."""
        return grid

    def with_consistent_state(self, case: Case) -> Case:
        """The case with its consistent initial state, if finding that takes a solve."""
        return with_consistent_state(self.model, case)

    def start_on(self, part: Part) -> Start | None:
        """What the manifold's offsets are added to. None if it decodes to whole states."""
        return None if self.manifold.is_absolute else start_on(self.model, self.layout.n_dofs, part)

    def outputs(self) -> Sample | None:
        """What evaluates the model's outputs, or None if it has none."""
        return self.model.outputs(self.layout.n_dofs)

    def derivatives(self, solved: SolvedStages) -> np.ndarray:
        """The latent path's derivatives by mu, (step, parameter, dim)."""
        return derivatives_by_solving(self.problem, solved)

    def derivative_warning(self, solved: SolvedStages) -> str:
        """A sentence on why the derivatives may be wrong, or an empty one."""
        return ""

    def step_residuals(self, log: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """What each step adds to the error indicator. `steps` are their lengths."""
        return log["residual"]

    def step_programs(self) -> StepPrograms | None:
        """The programs for the exports, if the rule is a map of the latent state."""
        return None

    @property
    def device_in_use(self) -> str:
        """Where its solves run. `device` is only where they may."""
        return self.device

    @property
    def needs_model(self) -> bool:
        """Whether a saved one needs the model's equations."""
        return True

    @property
    def takes_any_step(self) -> bool:
        """Whether its result is the same for any scheme and any length of step."""
        return False

    @property
    def step_length(self) -> float | None:
        """The length of the steps that it takes whatever is asked for, if there is one."""
        return self.model.dt

    @property
    def has_velocity(self) -> bool:
        """Whether the latent state obeys an ordinary differential equation."""
        return False

    @property
    def width(self) -> int:
        """The values that one evaluation holds for each latent coordinate."""
        return self.manifold.dim

    @property
    def shares_batches(self) -> bool:
        """Whether several parameters can advance together, as the members of one time loop."""
        return True

    @property
    def is_compiled(self) -> bool:
        """Whether it releases the GIL, so that threads gain."""
        return False

    @property
    def identity_bytes(self) -> tuple[bytes, bytes]:
        """What tells a Stepper's states from those of another rule on the same manifold.

        The first is hashed into the saved "identity", and the second into the saved "manifold".
        """
        return b"", b""
