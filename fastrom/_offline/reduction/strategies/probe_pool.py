"""The probes of one basis so far, made through the executor and kept in the folder."""

import time
import warnings

import numpy as np

from fastrom._formats.archive import read_archive, write_archive
from fastrom._offline.fitting.least_squares import Points
from fastrom._offline.fitting.probes import Prober
from fastrom._offline.reduction.task import Task
from fastrom._support.errors import NumericalError
from fastrom._support.executors import can_send, run_tasks

FORMAT, VERSION = "fastrom-probes", 1
PROBES_PER_TASK, FEWEST_USABLE = 128, 16
FIRST_SHARE, LATER_SHARE = 0.25, 0.7  # of the time to the deadline, that one batch may take
# A change this many times the median one, and beyond the region's size, is the simulator blowing
# up.
WILD = 30


class ProbePool:
    def __init__(self, prober: Prober, task: Task, name: str) -> None:
        self.prober, self.task, self.name, self.complaint = prober, task, name, ""
        self.batches: list[dict[str, np.ndarray]] = []
        self.seconds_each = 0.0

    def __len__(self) -> int:
        return sum(len(batch["z"]) for batch in self.batches)

    def affordable(self, count: float, deadline: float, seconds_each: float) -> int:
        """`seconds_each` is a guess, which serves until a batch has been timed."""
        seconds = (LATER_SHARE if self.batches else FIRST_SHARE) * (deadline - time.perf_counter())
        count = max(
            min(count, seconds / (self.seconds_each or seconds_each)),
            0 if self.batches else 4 * FEWEST_USABLE,
        )
        return self.task.decisions.settle(f"{self.name}, batch {len(self.batches)}", int(count))

    def ask(self, points: Points, weight: float) -> None:
        task, prober, began = self.task, self.prober, time.perf_counter()
        path = task.decisions.path(f"{self.name}-{len(self.batches)}.zip")
        # Probes hold only for the basis that they were made on.
        mark = np.r_[prober.strides, np.sin(np.arange(len(prober.basis))) @ prober.basis]
        header, batch = read_archive(path, FORMAT, VERSION) if path and path.exists() else ({}, {})
        if (
            not batch
            or batch["mark"].shape != mark.shape
            or not np.allclose(
                batch["mark"], mark, 0, 1e-9 * np.abs(mark[len(prober.strides) :]).max()
            )
        ):
            tasks = [
                points.take(slice(i, i + PROBES_PER_TASK))
                for i in range(0, len(points.z), PROBES_PER_TASK)
            ]
            with warnings.catch_warnings(action="ignore"):
                found = dict(
                    run_tasks(
                        prober,
                        tasks,
                        task.executor if can_send(task.executor, prober.model) else None,
                        1,
                    )
                )
            after, starts, complaints = zip(*(found[i] for i in range(len(tasks))), strict=True)
            batch = points._asdict() | {
                "after": np.concatenate(after),
                "starts": np.concatenate(starts),
                "mark": mark,
            }
            header = {"seconds": time.perf_counter() - began, "complaint": max(complaints)}
            if path is not None:
                write_archive(path, FORMAT, VERSION, header, batch)
        self.batches.append(batch | {"weights": np.full(len(batch["z"]), weight)})
        self.seconds_each, self.complaint = (
            header["seconds"] / len(batch["z"]),
            self.complaint or header["complaint"],
        )
        task.n_probes += len(batch["z"])

    def usable(self, size: float) -> tuple[Points, np.ndarray, np.ndarray, np.ndarray]:
        """The points, the states after each stride, the initial states and the weights."""
        *points, after, starts, weights = (
            np.concatenate([batch[name] for batch in self.batches])
            for name in (*Points._fields, "after", "starts", "weights")
        )
        with np.errstate(all="ignore"):
            changes = np.linalg.norm(after - points[0][:, None], axis=2).max(axis=1)
        is_finite = np.isfinite(changes)
        if is_finite.sum() < FEWEST_USABLE:
            raise NumericalError(
                f"the simulator rejected {np.sum(~is_finite)} of {changes.size} states close "
                "to its own runs "
                f"({self.complaint or 'its results were not finite'}); make the step accept "
                "such states, or "
                "pass its runs alone to reduce"
            )
        good = is_finite & (changes <= max(WILD * np.median(changes[is_finite]), size))
        return Points(*points).take(good), after[good], starts[good], weights[good]
