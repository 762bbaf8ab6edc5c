"""`reduce` and its report."""

import json
import math
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pytest

import fastrom
from fastrom import FunctionModel, reduce, relative_error, solve
from fastrom._offline.reduction.candidates import Shortlist
from fastrom._offline.reduction.design import ROLES, Design
from fastrom._offline.reduction.goal import Goal, Wish
from fastrom._offline.reduction.judge import Judge
from fastrom._offline.reduction.pictures import pictures
from fastrom._offline.reduction.strategies import STRATEGIES
from fastrom._offline.reduction.structure import inferred_layout
from fastrom._offline.validation import Stepping
from fastrom._support.parameter_box import ParameterBox
from tests.helpers import worst

POINTS = np.linspace(0, 1, 120)
BOUNDS, TIME = [(0.002, 0.006), (1, 2)], {"dt": 0.01, "n_steps": 60, "scheme": "bdf2"}
QUIET = {"progress": False, "time_budget": 600}


def velocity(u, t, mu):
    return mu[0] * 120**2 * np.diff(np.pad(u, 1, mode="edge"), 2) + mu[1] * u * (1 - u)


def front(rate=velocity):
    return FunctionModel(rate, lambda mu: np.exp(-30 * (POINTS - 0.4) ** 2))


@pytest.fixture(scope="module")
def rom():
    return reduce(front(), BOUNDS, **TIME, **QUIET)


def test_the_reported_error_holds_at_fresh_parameters(rom, rng):
    mus = rng.uniform(*np.transpose(BOUNDS), (6, 2))
    solutions = fastrom.solve_many(rom, mus)
    errors = np.array([worst(s, solve(rom.model, s.mu, **TIME)) for s in solutions])
    assert rom.report.met
    assert rom.report.error / 3 < errors.max() < min(1.5 * rom.report.error, 1e-3)
    assert np.abs(np.log([s.error_estimate for s in solutions] / errors)).max() < math.log(3)
    np.testing.assert_allclose(solutions[0].times, 0.01 * np.arange(61))
    assert rom.sampling.cells.size < 30


def test_the_test_solves_play_no_other_part(rom):
    sets = [{tuple(row[:2]) for row in rom.report.details[role]} for role in ROLES]
    assert len(set.union(*sets)) == sum(map(len, sets))
    *mu, error = max(rom.report.details["test"], key=lambda row: row[-1])
    assert error == rom.report.error
    assert worst(solve(rom, mu), solve(rom.model, mu, **TIME)) == pytest.approx(error, 0.02)


def test_a_test_that_misses_changes_the_verdict_and_nothing_else(rom):
    *hard, _ = rom.report.details["test"][0]

    def rate(u, t, mu):  # No other solve meets this source.
        return velocity(u, t, mu) + (abs(mu[1] - hard[1]) < 1e-9) * 0.3 * np.sin(40 * POINTS) ** 2

    with pytest.warns(fastrom.FastromWarning, match="was missed"):
        found = reduce(front(rate), BOUNDS, **TIME, **QUIET)
    assert not found.report.met
    assert found.report.break_even == math.inf
    assert "paid for" not in str(found.report)
    assert found.report.details["training"] == rom.report.details["training"]


def test_the_report_and_the_times_are_saved(rom, tmp_path):
    rom.save(tmp_path / "rom")
    loaded = fastrom.load(tmp_path / "rom")
    assert repr(loaded.report) == repr(rom.report)
    assert relative_error(solve(loaded, (0.004, 1.5), **TIME), solve(rom, (0.004, 1.5))) < 1e-12


def test_the_page_is_self_contained_and_keeps_names_as_text(rom, tmp_path):
    name, tags, texts = "<script>alert(1)</script> $x_{$ & \u00e9", [], []
    pictures = [picture | {"name": name} for picture in rom.report.details["pictures"]]
    details = rom.report.details | {"name": name, "pictures": pictures}
    replace(rom.report, details=details, failures=[name]).save(tmp_path / "r.html")
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed((tmp_path / "r.html").read_text("utf-8"))
    links = [value for _, pairs in tags for key, value in pairs if key in ("src", "href")]
    assert len(links) >= 3
    assert all(link.startswith("data:") for link in links)
    assert "script" not in dict(tags)
    assert name in "".join(texts)


def test_it_resumes_from_a_folder_and_repeats_from_its_seed(rom, tmp_path):
    class Stopping(ThreadPoolExecutor):
        count, limit = 0, 20

        def submit(self, *arguments):
            if self.count == self.limit:
                raise KeyboardInterrupt
            self.count += 1
            return super().submit(*arguments)

    with Stopping(1) as first, pytest.raises(KeyboardInterrupt):
        reduce(front(), BOUNDS, **TIME, **QUIET, folder=tmp_path, executor=first)
    with Stopping(1) as second:
        second.limit = None
        resumed = reduce(front(), BOUNDS, **TIME, **QUIET, folder=tmp_path, executor=second)
    needed = sum(len(rom.report.details[role]) for role in ROLES) + 16  # and one round of checks
    assert first.count + second.count <= needed + 2  # Two may have been under way.
    assert (resumed.report.choice, resumed.report.error) == (rom.report.choice, rom.report.error)
    assert json.loads((tmp_path / "decisions.json").read_text())
    with pytest.raises(fastrom.InputError, match="different bounds"):
        reduce(front(), [(0.002, 0.007), (1, 2)], **TIME, **QUIET, folder=tmp_path)
    with pytest.raises(fastrom.InputError, match="model"):
        reduce(front(lambda *a: 2 * velocity(*a)), BOUNDS, **TIME, **QUIET, folder=tmp_path)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_failed_solves_are_reported_and_do_not_end_the_run():
    model = front(lambda u, t, mu: velocity(u, t, mu) + 1e-9 * np.sqrt(1.97 - mu[1]))
    found = reduce(model, BOUNDS, **TIME, **QUIET)
    assert found.report.met
    assert "mu=" in found.report.failures[0]


@pytest.mark.parametrize(
    "coupling",
    [lambda u: np.sort(u)[::-1], lambda u: u * np.max(u**2 + POINTS) / 4],
    ids=["untraceable", "global"],
)
def test_a_velocity_that_cannot_be_sampled_gets_a_fitted_rule(coupling):
    model = FunctionModel(lambda u, t, mu: -mu[0] * coupling(u), lambda mu: 2 - POINTS)
    found = reduce(model, [(1, 2)], 0.005, 80, "rk4", **QUIET)
    assert found.projection == "fitted"
    assert worst(solve(found, [1.3]), solve(model, [1.3], 0.005, 80, "rk4")) < 1e-3


def test_each_field_and_output_meets_its_own_tolerance():
    def rate(x, t, mu):  # A rod in kelvin warms by a fraction of a degree, beside a trace species.
        heat, trace = x[:120] - 300, x[120:]
        return np.r_[
            velocity(heat, t, [mu[0], 0]) + 0.2 * np.exp(-50 * (POINTS - mu[1] / 3) ** 2),
            1e-6 * velocity(1e6 * trace, t, mu),
        ]

    model = FunctionModel(
        rate,
        lambda mu: np.r_[300 + 0 * POINTS, 1e-6 * np.exp(-30 * (POINTS - 0.4) ** 2)],
        fields={"T": slice(120), "trace": slice(120, 240)},
        outputs=lambda x, t, mu: [x[70] - x[110]],
        parameters=("diffusion", "growth"),
        output_names=("gap",),
    )
    bounds, tolerance = (
        dict(zip(("diffusion", "growth"), BOUNDS, strict=True)),
        {"T": 5e-3, "gap": 5e-3, "trace": 5e-4},
    )
    found, mu = (
        reduce(model, bounds, **TIME, **QUIET, tolerance=tolerance),
        {"growth": 1.3, "diffusion": 0.004},
    )
    errors = fastrom.field_errors(solve(found, mu), solve(model, mu, **TIME))
    assert found.report.met
    assert all(
        errors[name] < min(tolerance[name], 3 * found.report.errors[name]) for name in tolerance
    )


def test_a_velocity_with_a_memory_is_refused():
    peak = np.zeros(120)

    def start(mu):
        peak[:] = 0
        return np.exp(-30 * (POINTS - 0.4) ** 2) / 2

    def rate(u, t, mu):
        np.maximum(peak, u, out=peak)
        return velocity(u, t, mu) - 5 * np.maximum(peak - 0.52, 0)

    with pytest.raises(fastrom.InputError, match="keeps values from one call to the next"):
        reduce(FunctionModel(rate, start), BOUNDS, 0.005, 100, "rk4", **QUIET)


def test_the_callers_snapshots_are_left_as_they_were(rom):
    snapshots = fastrom.collect(rom.model, [(0.002, 1), (0.004, 2), (0.006, 1.5)], **TIME)
    before = fastrom.pod(snapshots, 4).decoder.basis
    reduce(front(), snapshots=snapshots, **QUIET, tolerance=1e-2, max_runs=6)
    np.testing.assert_array_equal(fastrom.pod(snapshots, 4).decoder.basis, before)


def test_it_can_return_a_network(monkeypatch):
    network = STRATEGIES["network"]._replace(applies=lambda search: True)
    monkeypatch.setattr(STRATEGIES, "_places", {"network": ""})
    monkeypatch.setitem(STRATEGIES._loaded, "network", network)
    found = reduce(front(), BOUNDS, **TIME, tolerance=5e-2, time_budget=40, progress=False)
    assert (found.manifold.architecture, found.report.met) == ("factored", True)
    assert worst(solve(found, (0.003, 1.2)), solve(front(), (0.003, 1.2), **TIME)) < 5e-2


def test_a_missed_tolerance_is_admitted():
    with pytest.warns(fastrom.FastromWarning, match="was missed"):
        found = reduce(front(), BOUNDS, **TIME, tolerance=1e-13, time_budget=8, progress=False)
    assert not found.report.met
    assert found.report.error < 1e-3


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
def test_a_chain_of_masses_gets_one_basis_for_positions_and_velocities():
    def rate(x, t, mu):
        q, v = x[::2], x[1::2]
        stretch = np.diff(np.pad(q, 1))
        return np.c_[v, np.diff(mu[0] * stretch + stretch**3)].ravel()

    start = np.c_[np.exp(-100 * (POINTS - 0.5) ** 2), 0 * POINTS].ravel()
    steps = {"dt": 0.2, "n_steps": 200, "scheme": "rk4"}
    found = reduce(FunctionModel(rate, lambda mu: start), [(1, 2)], **steps, **QUIET)
    basis = found.manifold.decoder.basis
    np.testing.assert_allclose(
        *(part / np.abs(part).max() for part in (basis[::2, ::2], basis[1::2, 1::2]))
    )
    assert relative_error(solve(found, [1.3]), solve(found.model, [1.3], **steps)) < 1e-3


def test_a_steady_problem_over_decades():
    model = front(lambda u, t, mu: velocity(u, t, [mu[0], 0]) + POINTS - u - u**3)
    found = reduce(model, [(1e-3, 1.0)], steady=True, tolerance=1e-4, **QUIET)
    assert np.median(found.report.details["training"]) < 0.1
    assert relative_error(solve(found, [4e-3]), solve(model, [4e-3], steady=True)) < 1e-4


def test_existing_snapshots_give_the_bounds_and_times(rom):
    mus = [(a, b) for a in np.linspace(*BOUNDS[0], 4) for b in np.linspace(*BOUNDS[1], 4)]
    found = reduce(front(), snapshots=fastrom.collect(rom.model, mus, **TIME, every=2), **QUIET)
    assert relative_error(solve(found, (0.003, 1.2)), solve(rom.model, (0.003, 1.2), **TIME)) < 1e-3


def test_example_signals_are_not_shared_between_roles():
    box, times = ParameterBox.of([], "bounds"), np.linspace(0, 1, 5)
    design = Design(
        box,
        times,
        FunctionModel(velocity, np.ones, n_inputs=1),
        [lambda t, k=k: k for k in range(6)],
        None,
        0,
    )
    first = [design.signal(role, 0).at(times)[0, 0] for role in ROLES]
    assert first == [2, 1, 0]


def goal_for(model, snapshots):
    return Goal.of(Wish.checked(1.0, None, "field"), model, snapshots)


def test_a_solve_under_way_is_given_up_when_the_time_is_over(burgers):
    model, snapshots = burgers
    manifold, grid = fastrom.pod(snapshots, 6), Stepping().grid(snapshots, 0)
    judge = Judge(snapshots, manifold.decoder.basis, goal_for(model, snapshots))
    shortlist = Shortlist(SimpleNamespace(model=model, tolerance=1.0), ends=0.0)
    trial = fastrom.ReducedModel(model, manifold), grid, judge, 1.0
    assert math.isfinite(shortlist.consider(*trial))  # One is always needed.
    with pytest.raises(CancelledError):
        shortlist.consider(*trial)


def test_the_judge_agrees_with_decoding(burgers):
    model, snapshots = burgers
    manifold = fastrom.pod(snapshots, 6)
    judge = Judge(snapshots, manifold.decoder.basis, goal_for(model, snapshots))
    truth = snapshots.trajectory(4)
    best = truth[0] + manifold.decode(manifold.encode(truth - truth[0]))
    assert judge.best_possible(6)[4] == pytest.approx(worst(best, truth), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": None}, "needs bounds"),
        ({"bounds": [(2, 1), (1, 2)]}, "bounds"),
        ({"tolerance": 0}, "tolerance"),
        ({"n_steps": 0}, "no steps"),
        ({"input_bounds": [(0, 1)]}, "has 0 inputs"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(fastrom.InputError, match=message):
        reduce(front(), **{"bounds": BOUNDS, **TIME, **QUIET} | options)


def test_a_budget_without_room_for_full_solves_is_refused_at_once():
    model = FunctionModel(lambda u, t, mu: time.sleep(0.01) or -np.sort(u), lambda mu: np.ones(30))
    with pytest.raises(fastrom.InputError, match="no room for 3 full solves"):
        reduce(model, [(1, 2)], 1e-4, 10_000, "rk4", time_budget=100, progress=False)


@pytest.mark.parametrize(("units", "channels"), [([1, 300, 1e-3], 3), ([1, 1, 1], 1)])
def test_channels_are_inferred_only_where_their_sizes_differ(units, channels):
    shapes = 1.1 + np.sin(2 * np.pi * (POINTS[:, None] + [0, 1 / 3, 2 / 3]))
    snapshots = fastrom.read_snapshots(np.outer([1, 2], shapes * units), n_dofs=360)
    assert inferred_layout(front(), snapshots).n_channels == channels


def test_pictures_are_on_the_mesh_or_a_declared_grid_and_never_a_guessed_one():
    def picture(state, **options):
        model = FunctionModel(velocity, lambda mu: state, **options)
        manifold = fastrom.pod(
            fastrom.read_snapshots(np.outer([0, 1, 2], state), n_dofs=state.size), 1
        )
        return pictures(fastrom.ReducedModel(model, manifold), state, state)[0]

    image = np.outer(np.linspace(1, 2, 10), np.sin(3 * POINTS[::5]))
    np.testing.assert_allclose(picture(image.ravel(), grid=image.shape)["full"], image, 1e-6)
    assert np.shape(picture(image.ravel())["full"]) == (240,)
    square = [[0, 0], [3, 0], [3, 3], [0, 3]], [[0, 1, 2], [0, 2, 3]]
    assert picture(np.array([1.0, 2.0]), mesh=square)["places"] == [[2, 1], [1, 2]]
