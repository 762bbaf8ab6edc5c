"""Reducing a problem, and measuring how far every way of solving it is from the others."""

import copy
import warnings

import numpy as np

import fastrom
from tests.files.exported import Instance, library_of

from . import plain
from .problems import BOUNDS, DT, N_STEPS, TIMES

TOLERANCE = 1e-3  # asked of reduce
TOLERANCE_FROM_RUNS = 2e-2
TIGHT = 1e-11  # of the nonlinear solver
# The largest field error that each comparison may have.
LIMITS = {
    "full solve against plain code": 1e-10,
    "full outputs against plain code": 1e-10,
    "full Stepper against solve": 2e-10,
    "full sensitivities against differences": 3e-5,
    "reduced error over what it claims": 5.0,
    "field_errors against plain code": 1e-13,
    "solve_many against solve": 1e-12,
    "Stepper against solve": 1e-11,
    "loaded against saved": 1e-13,
    "sensitivities against differences": 1e-4,
    "C against Stepper": 2e-4,
}


def compared(problem, folder, time_budget=3600):
    """The result of each comparison of `LIMITS` that applies, and the reduced model."""
    rng = np.random.default_rng([problem.seed, 99])
    mu = rng.uniform(BOUNDS[:, 0] + 0.1, BOUNDS[:, 1] - 0.1)
    with warnings.catch_warnings(action="ignore", category=fastrom.FastromWarning):
        study = Study(problem, mu, folder, time_budget)
        return study.of_full_model() | study.of_reduced_model(), study.rom


class Study:
    """One problem at one fresh mu and signal."""

    def __init__(self, problem, mu, folder, time_budget):
        self.problem = problem
        self.time_budget = time_budget
        self.mu = mu
        self.folder = folder
        self.signal = problem.signal(1000)
        self.model = problem.model()
        self.time = {"n_steps": N_STEPS}
        if problem.way_in == "velocity":
            self.time |= {"dt": DT, "scheme": problem.scheme}
        # Without a trace, a large model's Jacobian is differenced, which takes minutes.
        is_large = problem.n_cells > 60
        self.full = fastrom.trace(self.model, BOUNDS.mean(axis=1)) if is_large else self.model
        self.truth = self.solved(self.full)
        self.rom = self.reduced()

    def solved(self, system, mu=None, **options):
        mu = self.mu if mu is None else mu
        return fastrom.solve(
            system, mu, **self.time, inputs=self.signal, tolerance=TIGHT, **options
        )

    def error(self, difference, output_difference=None):
        """The field error of a difference of states, and of outputs."""
        error = plain.state_error(self.problem, difference, self.truth.states)
        if output_difference is None:
            return error
        return max(error, plain.output_error(output_difference, self.truth.outputs))

    def distance(self, first, second):
        outputs = None if first.outputs is None else first.outputs - second.outputs
        return self.error(first.states - second.states, outputs)

    def runs(self):
        count = 20
        mus = np.random.default_rng(self.problem.seed).uniform(*BOUNDS.T, (count, 2))
        mus[:4] = [(a, b) for a in BOUNDS[0] for b in BOUNDS[1]]
        signals = [self.problem.signal(i) for i in range(count)] if self.signal else None
        model = self.model
        if self.problem.equation != "opaque":
            model = fastrom.trace(model, BOUNDS.mean(axis=1))
        return fastrom.collect(model, mus, **self.time, inputs=signals)

    def reduced(self):
        problem = self.problem
        if problem.route == "by hand" and problem.way_in == "velocity":
            return self.projected_by_hand()
        if problem.route == "by hand" and problem.n_inputs == 0:
            runs = self.runs()
            return fastrom.interpolate(basis_of(runs), runs)
        options = {"progress": False, "time_budget": self.time_budget, "seed": problem.seed}
        if problem.way_in == "runs":
            return fastrom.reduce(self.read(self.runs()), tolerance=TOLERANCE_FROM_RUNS, **options)
        if problem.n_inputs:
            options["input_bounds"] = [(0, 1)] * problem.n_inputs
        return fastrom.reduce(
            self.model, BOUNDS, **self.time, tolerance=TOLERANCE, max_runs=24, **options
        )

    def read(self, runs):
        """Through a file, as runs come from another program."""
        runs.save(self.folder / "runs.h5")
        return fastrom.read_snapshots(self.folder / "runs.h5")

    def projected_by_hand(self):
        problem = self.problem
        runs = self.runs()
        projection = problem.projection if problem.scheme in plain.MULTISTEP else "galerkin"
        rom = fastrom.ReducedModel(self.model, basis_of(runs), projection)
        if problem.equation != "opaque":
            rom = fastrom.hyperreduce(rom, runs, method=problem.sampler)
        return fastrom.calibrate(rom, runs)

    def of_full_model(self):
        problem = self.problem
        states = self.truth.states
        if problem.way_in == "velocity":
            residuals = plain.scheme_residuals(problem, states, self.mu, self.signal)
            gap = np.vstack([states[0] - problem.initial_state(self.mu), residuals])
        else:
            gap = states - plain.own_loop(problem, self.mu, self.signal)
        found = {
            "full solve against plain code": self.error(gap),
            "full Stepper against solve": self.stepper_distance(self.full),
        }
        if problem.outputs != "none":
            expected = plain.outputs_of(problem, states, self.mu)
            gap = self.truth.outputs - expected
            found["full outputs against plain code"] = plain.output_error(gap, expected)
        if problem.way_in == "velocity":
            found["full sensitivities against differences"] = self.slope_distance(self.full)
        return found

    def of_reduced_model(self):
        rom = self.rom
        if isinstance(rom, fastrom.Interpolant):
            return self.of_interpolant()
        solution = self.solved(rom)
        error = self.distance(solution, self.truth)
        claimed = solution.error_estimate
        if rom.report is not None:
            claimed = max(rom.report.error, rom.report.tolerance)
        reported = max(fastrom.field_errors(solution, self.truth).values())
        found = {
            "reduced error over what it claims": error / claimed,
            "field_errors against plain code": abs(reported / error - 1),
            "solve_many against solve": self.batch_distance(),
            "Stepper against solve": self.stepper_distance(rom),
            "loaded against saved": self.distance(self.solved(self.loaded()), solution),
            "sensitivities against differences": self.slope_distance(rom),
        }
        if rom.report is not None or rom.sampling is not None:
            found["C against Stepper"] = self.export_distance()
        return found

    def of_interpolant(self):
        solution = fastrom.solve(self.rom, self.mu)
        in_batch = fastrom.solve_many(self.rom, [BOUNDS.mean(axis=1), self.mu])[1]
        # An interpolant estimates the error of the whole state, not the field error.
        error = np.linalg.norm(solution.states - self.truth.states) / np.linalg.norm(
            self.truth.states
        )
        return {
            "reduced error over what it claims": error / solution.error_estimate,
            "solve_many against solve": self.distance(in_batch, solution),
            "loaded against saved": self.distance(fastrom.solve(self.loaded(), self.mu), solution),
        }

    def loaded(self):
        path = self.folder / "rom.fastrom"
        self.rom.save(path)
        is_whole = self.problem.equation != "opaque" or getattr(self.rom, "projection", "") in (
            "",
            "fitted",
        )
        return fastrom.load(path) if is_whole else fastrom.load(path, model=self.model)

    def batch_distance(self):
        mus = [BOUNDS[:, 0], self.mu, BOUNDS[:, 1]]
        signals = [self.problem.signal(0), self.signal, self.problem.signal(1)]
        batch = fastrom.solve_many(
            self.rom, mus, **self.time, inputs=signals if self.signal else None, tolerance=TIGHT
        )
        return self.distance(batch[1], self.solved(self.rom))

    def own_steps(self, system):
        """The times and the scheme that `system` is solved on, which reduce may have chosen."""
        remembered = getattr(system, "remembered", None)
        if remembered is None:
            return TIMES, self.time.get("scheme", "backward_euler")
        return remembered.used.times, remembered.used.scheme

    def stepper_distance(self, system):
        """The stepper is replaced by a copy after two steps, and by a restored one after five."""
        times, scheme = self.own_steps(system)
        options = {"scheme": scheme, "inputs": self.signal, "tolerance": TIGHT}
        expected = fastrom.solve(system, self.mu, times=times, **options)
        stepper = fastrom.Stepper(system, self.mu, **options)
        states = [stepper.state]
        outputs = [stepper.outputs]
        for k, dt in enumerate(np.diff(times)):
            if k == 2:
                stepper = copy.deepcopy(stepper)
            if k == 5:
                saved = stepper.save()
                stepper = fastrom.Stepper(system, BOUNDS[:, 0], **options)
                stepper.restore(saved)
            stepper.step(dt)
            states.append(stepper.state)
            outputs.append(stepper.outputs)
        gap = None if expected.outputs is None else outputs - expected.outputs
        return self.error(states - expected.states, gap)

    def slope_distance(self, system):
        """The long step rises above a solver's noise, and the short one stays between the kinks
        of a fitted rule that has reached its limits."""
        solution = self.solved(system, sensitivities=True)
        return min(self.distance_from_differences(system, solution, step) for step in (2e-4, 1e-5))

    def distance_from_differences(self, system, solution, step):
        direction = np.array([0.6, -0.8])
        above = self.solved(system, self.mu + step * direction)
        below = self.solved(system, self.mu - step * direction)
        gap = solution.sensitivity() @ direction - (above.states - below.states) / (2 * step)
        if solution.outputs is None:
            return self.error(gap)
        derivatives = (above.outputs - below.outputs) / (2 * step)
        return self.error(gap, solution.output_sensitivity @ direction - derivatives)

    def export_distance(self):
        """Both hold the inputs over each step."""
        times, scheme = self.own_steps(self.rom)
        steps = np.diff(times).tolist()
        held = np.array([self.signal(t) for t in times[:-1]]) if self.signal else None
        stepper = fastrom.Stepper(self.rom, self.mu, scheme, tolerance=TIGHT)
        states = []
        outputs = []
        for k, dt in enumerate(steps):
            stepper.step(dt, inputs=held[k] if self.signal else None)
            states.append(stepper.state)
            outputs.append(stepper.outputs)
        n_dofs = states[0].size
        library = library_of(self.rom, self.folder / "c", "-O0", probes=np.arange(n_dofs))
        gap = Instance(library, self.mu).run(steps, n_dofs, held) - states
        if stepper.outputs is None:
            return self.error(gap)
        return self.error(gap, Instance(library, self.mu).run(steps, 2, held, "outputs") - outputs)


def basis_of(runs):
    """Twelve modes, or as many as the runs have."""
    for dim in range(12, 1, -1):
        try:
            return fastrom.pod(runs, dim, scale_channels=True)
        except fastrom.InputError:
            continue
    return fastrom.pod(runs, 1)
