"""Projecting a simulator's step, if it traces and each unknown depends on few others."""

import time
from dataclasses import replace

import numpy as np

from fastrom._models.step import StepModel
from fastrom._offline.reduction.evidence import Evidence
from fastrom._support.errors import TraceError
from fastrom._tracing.trace import traced_step

from .base import Search, Strategy, could_gain
from .bases import joint_bases
from .linear import try_bases
from .projecting import CALL

LEAST_CALLS = 3  # in a projected step
LARGEST_STENCIL = 200  # of one cell
# Shares of what is left of the budget: to beat a fit that has met the tolerance, and otherwise.
TO_IMPROVE, TO_MEET = 0.2, 0.6
LEAST_TIME = 0.1  # of the budget


def _applies(search: Search) -> bool:
    task = search.task
    if (
        not isinstance(task.original, StepModel)
        or task.obstacle
        or task.clock.left < LEAST_TIME * task.clock.budget
    ):
        return False
    least_cost = np.ptp(task.grid.times) / task.original.dt * LEAST_CALLS * CALL
    return could_gain(search, least_cost)


def _propose(search: Search) -> None:
    task, runs, evidence, shortlist = search
    assert isinstance(task.original, StepModel)
    task.clock.say("tracing the step")
    try:
        traced = traced_step(task.original, task.design.centre)
    except TraceError as error:
        task.obstacle = str(error)
        return
    layout = evidence.training.layout
    if traced.sample(layout, np.array([layout.n_cells // 2])).part.stencil.size > LARGEST_STENCIL:
        task.obstacle = "each unknown's step depends on too many others to be sampled"
        return
    own = replace(
        task,
        trace=traced,
        grid=replace(task.grid.own_steps(task.original.dt), scheme="forward_euler", reported=None),
    )
    projected = Search(own, runs, replace(Evidence.of(own, runs, layout), density=None), shortlist)
    bases = joint_bases(projected.evidence)
    deadline = time.perf_counter() + (TO_IMPROVE if shortlist.met else TO_MEET) * task.clock.left
    try_bases(projected, bases, bases.dims(shortlist.target, task.tolerance), deadline)


TRACED_STEP = Strategy(_applies, _propose)
