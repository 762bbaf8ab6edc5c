"""Fixtures of the micro-benchmarks."""

import pytest
import torch
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    torch.set_num_threads(1)
    with threadpool_limits(1):
        yield


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    """The point of each group is the ratio of its two times."""
    runs = {(b.group, b.param): b for b in config._benchmarksession.benchmarks if b.stats.data}
    for group in dict.fromkeys(group for group, _ in runs):
        if (group, "baseline") in runs and (group, "fastrom") in runs:
            plain, ours = runs[group, "baseline"], runs[group, "fastrom"]
            terminalreporter.write_line(
                f"{group}: {plain.stats.median / ours.stats.median:.1f} times faster "
                f"({1e3 * ours.stats.median:.3g} ms {ours.extra_info} against "
                f"{1e3 * plain.stats.median:.4g} ms {plain.extra_info})"
            )
