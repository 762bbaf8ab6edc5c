"""The time steps and the scheme of an export, as fields of `fastrom_model`."""

import numpy as np

from fastrom._online.indicator import STEP_MARGIN
from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.grid import TimeGrid, scheme_from_json, time_grid
from fastrom._solvers.plan import one_step_method, steps_used
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.reduced import default_tolerance
from fastrom._solvers.schemes import SCHEMES, Multistep, RungeKutta, Scheme, resolve
from fastrom._solvers.schemes.runge_kutta import Stage
from fastrom._support import checks
from fastrom._support.errors import InputError

from .initialisers import Struct, Structs
from .ranges import checked_grid

# The families of schemes, as c/fastrom_data.h numbers them.
ONE_STEP = 0
BDF = 1
ADAMS = 2
# The runtime finds the coefficients of these multistep schemes itself, for any steps.
FAMILIES = {SCHEMES["bdf2"]: BDF, SCHEMES["bdf3"]: BDF, SCHEMES["adams_bashforth2"]: ADAMS}


def export_grid(rom: ReducedModel, dt: float | None, scheme: str | Multistep | None) -> TimeGrid:
    """The steps and the scheme to export. What is not given is what the model was checked with."""
    remembered = rom.remembered
    if remembered is not None and dt is None:
        # As in `solve`, the time arguments of `reduce` stand for the steps that it chose.
        own_schemes = (resolve(remembered.asked.scheme), resolve(remembered.used.scheme))
        if scheme is None or resolve(scheme) in own_schemes:
            return remembered.used
        dt = float(np.diff(remembered.asked.times).min())

    checked = checked_grid(rom)
    if scheme is None:
        scheme = "backward_euler" if checked is None else scheme_from_json(checked.scheme)
    if dt is None and checked is not None:
        shortest, longest = checked.steps
        if longest <= STEP_MARGIN * shortest:
            dt = longest
    if dt is None:
        raise InputError("this model remembers no time step; pass dt")
    return time_grid(checks.positive(dt, "dt"), n_steps=1, scheme=scheme)


def scheme_fields(rom: ReducedModel, grid: TimeGrid) -> Struct:
    """How the runtime steps a projection. A grid of several steps is exported as its knots."""
    PROJECTIONS[rom.projection].check(grid)
    scheme = resolve(grid.scheme)
    if steps_used(scheme) > 1 and scheme not in FAMILIES:
        raise InputError(
            f"the scheme {grid.scheme!r} cannot be exported; choose a named one, such as 'bdf2'"
        )
    start = _tableau(scheme, restart=False)
    restart = _tableau(scheme, restart=True)
    uses_velocities = any(any(stage.velocities) for stage in (*start.stages, *restart.stages))
    has_knots = grid.times.size > 2
    if rom.remembered is not None:
        tolerance = rom.remembered.tolerance
    else:
        tolerance = default_tolerance(rom.manifold.decoder)
    return {
        "family": FAMILIES.get(scheme, ONE_STEP),
        "steps_used": steps_used(scheme),
        "uses_velocities": uses_velocities,
        "start": _tableau_struct(start),
        "restart": _tableau_struct(restart),
        "dt": float(np.diff(grid.times)[-1]),
        "n_knots": grid.times.size if has_knots else 0,
        "knots": grid.times if has_knots else None,
        "tolerance": tolerance,
    }


def _tableau(scheme: Scheme, *, restart: bool) -> RungeKutta:
    """A one-step scheme as a tableau, or the method that starts or restarts any other."""
    if isinstance(scheme, Multistep) and steps_used(scheme) == 1:
        stage = Stage(
            offset=1.0, states=(1.0,), velocities=scheme.beta[1:], implicit=scheme.beta[0]
        )
        return RungeKutta((stage,), scheme.order)
    return one_step_method(scheme, restart)


def _tableau_struct(tableau: RungeKutta) -> Struct:
    stages = [_stage_struct(stage) for stage in tableau.stages]
    return {"n_stages": len(stages), "stages": Structs("fastrom_stage", stages)}


def _stage_struct(stage: Stage) -> Struct:
    return {
        "offset": float(stage.offset),
        "implicit": float(stage.implicit),
        "n_states": len(stage.states),
        "n_velocities": len(stage.velocities),
        "states": np.array(stage.states, dtype=float),
        "velocities": np.array(stage.velocities, dtype=float),
    }
