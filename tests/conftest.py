import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import fastrom
from fastrom.problems import Burgers1D, ReactingFlow
from fastrom.problems._benchmarks import BURGERS_1D, FLAME

from .helpers import ROD_BOUNDS, ROD_STEPS, SMALL_BURGERS_TIME, SMALL_FLAME_TIME, rod

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference():
    folder = Path(__file__).parents[2] / "shared" / "reference"
    if not folder.is_dir():
        report = pytest.fail if os.environ.get("CI") else pytest.skip
        report("the outside reference data is not in ../shared/reference")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def burgers():
    """A small Burgers model and its snapshots."""
    model = Burgers1D(48)
    return model, fastrom.collect(model, BURGERS_1D.training_points((3, 3)), **SMALL_BURGERS_TIME)


@pytest.fixture(scope="session")
def flame():
    """A small flame and its snapshots."""
    model = ReactingFlow(24, 12)
    return model, fastrom.collect(model, FLAME.training_points((3, 3)), **SMALL_FLAME_TIME)


@pytest.fixture(scope="session")
def flame_factored(flame):
    from fastrom_training import train

    return train(flame[1], 3, "factored", steps=1200, modes=24, batch_size=64, progress=False)


FITTING = {"n_steps": ROD_STEPS, "tolerance": 5e-3, "time_budget": 600, "progress": False}


@pytest.fixture(scope="session")
def fitted():
    return fastrom.reduce(rod(), ROD_BOUNDS, **FITTING, max_runs=30)


@pytest.fixture(scope="session")
def driven():
    return fastrom.reduce(
        rod(driven=True), ROD_BOUNDS, input_bounds=[(0, 1)], **FITTING, max_runs=30
    )
