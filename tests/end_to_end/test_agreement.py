"""Every way of solving a problem agrees with the others, and with plain NumPy."""

import pytest

from .agreement import LIMITS, compared
from .problems import CHOICES, Problem

# Quick ones, which between them meet every choice.
SEEDS = [1, 4, 5, 7, 8, 10, 12, 19, 20, 21, 23, 24, 27, 28, 40, 98]


def test_the_seeds_meet_every_choice():
    problems = [Problem.drawn(seed) for seed in SEEDS]
    for name, values in CHOICES.items():
        assert {getattr(problem, name) for problem in problems} == set(values)


@pytest.mark.parametrize("seed", SEEDS)
def test_all_results_agree(seed, tmp_path):
    found, rom = compared(Problem.drawn(seed), tmp_path)
    assert {name: value for name, value in found.items() if not value <= LIMITS[name]} == {}
    assert getattr(rom, "report", None) is None or rom.report.met
