"""Branches on the state that report something, or that pick an array which is then written to."""

import io
import logging
import pprint
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import fastrom

N = 12
LOG = logging.getLogger("reactor")
# No check of a trace reaches this, so a wrong side would pass unseen.
HOT = 500


def require_same(function):
    model = fastrom.FunctionModel(lambda x, t, mu: function(x), lambda mu: np.ones(N))
    traced = fastrom.trace(model, [])
    for x in np.random.default_rng(0).uniform(0, 2 * HOT, (12, N)):
        np.testing.assert_allclose(traced.velocity(x, 0, []), function(x.copy()), 1e-13)


def warns(x):
    warnings.warn(f"{x.max():.1f} is too hot", RuntimeWarning, stacklevel=2)


def finds_its_logger(x):
    logging.getLogger("reactor").getChild("core").error("%g is too hot", x.max())


def asks_its_logger(x):
    if LOG.getEffectiveLevel() <= logging.ERROR and LOG.isEnabledFor(logging.ERROR):
        LOG.error("too hot: %s", x)


def names_the_cell(x):
    LOG.error(f"cell {np.argmax(x)} of {int((x > HOT).sum())} is too hot")
    print("cells", np.flatnonzero(x > HOT), "have", x[x > HOT], file=sys.stderr)


def prints_otherwise(x, say=print):
    say(x)
    pprint.pprint(x)
    sys.stderr.write("%d degrees\n" % x.max())  # noqa: UP031


@pytest.mark.parametrize(
    "report", [warns, finds_its_logger, asks_its_logger, names_the_cell, prints_otherwise]
)
def test_a_report_leaves_nothing(report, capsys, caplog, monkeypatch):
    def velocity(x, t, mu):
        if x.max() > HOT:
            report(x)
        return -x

    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        traced = fastrom.trace(fastrom.FunctionModel(velocity, lambda mu: np.ones(N)), [])
    assert not (caught or caplog.text or capsys.readouterr().out or sys.stderr.getvalue())
    assert traced.jacobian(np.full(N, 2.0 * HOT), 0, []).toarray().tolist() == (-np.eye(N)).tolist()


def test_the_message_of_an_error_need_not_trace():
    def function(x):
        if x.max() > 10 * HOT:
            raise ValueError(f"cell {np.argmax(x)} is too hot")
        assert x.min() >= 0, f"cell {int(np.argmin(x))} is below zero"
        return -x

    require_same(function)


def test_a_function_that_only_has_a_reports_name_is_called():
    def write(target, value):
        target[0] = value

    def function(x):
        if x[1] > HOT:
            write(x, x.max())
        return x

    require_same(function)


def test_what_a_report_computes_on_the_way_is_not_dropped():
    def sort(x):
        x[:] = np.sort(x)

    def function(x):
        if x.max() > HOT:
            print(sort(x))
        return x

    with pytest.raises(fastrom.InputError, match="sort cannot be traced"):
        require_same(function)


def writes_to_the_pick(x):
    first, second = x.copy(), 2 * x
    picked = first if x[0] > HOT else second
    picked += 1
    return first - second


def writes_to_a_side(x):
    first, second = x.copy(), 2 * x
    picked = first if x[0] > HOT else second
    first[3] = 0
    return picked


def picks_attributes(x):
    tanks = SimpleNamespace(hot=np.zeros(N), cold=np.zeros(N))
    if x[0] > HOT:
        tanks.open = tanks.hot
    else:
        tanks.open = tanks.cold
    tanks.open[1:] += x[1:]
    return tanks.hot - 2 * tanks.cold


def picks_one_of_three_in_a_helper(x):
    def pick(arrays):
        if x[0] > HOT:
            return arrays[0]
        return arrays[1] if x[1] > HOT else arrays[2]

    arrays = [x * k for k in (1, 2, 3)]
    other = arrays[2] if x[2] > HOT else x
    np.multiply(x, 7, out=pick(arrays))
    return arrays[0] + arrays[1] ** 2 + other


def picks_rows_in_a_loop(x):
    bins = np.zeros((2, N))
    for i in range(N):
        row = bins[0] if x[i] > HOT else bins[1]
        row[i // 2] += x[i]
    return bins[0] - 3 * bins[1]


def may_copy(x):
    limited = x
    if x[0] > HOT:
        limited = x / 2
    limited[0] = 0
    return limited + x


def counts_in_the_pick(x):
    hot, cold = np.zeros(N, int), np.zeros(N, int)
    counts = hot if x[0] > HOT else cold
    counts += 1
    return x * hot - cold


def writes_to_complex_numbers(x):
    first, second = x + 1j, 2j * x
    picked = first if x[0] > HOT else second
    first *= 1j
    return picked.imag


def writes_on_some_ways_and_rebinds_on_others(x):
    result = x.copy()
    if x[0] > HOT:
        result = 2 * x
    elif x[1] <= HOT:
        pass
    else:
        result += 5
    return result


def writes_through_two_picks(x):
    first, second, shared = x.copy(), 2 * x, np.ones(N)
    if x[1] > HOT:
        first = first if x[0] > HOT else shared
        second = shared
    first[1:3] *= 2
    second[1:3] *= 2
    return first


def forgets_the_sides(x):
    for i in range(N):  # These branches have too many ways to be deferred.
        if x[i] > HOT:
            x = x * 0.99
        x[i] += 1
    return x


@pytest.mark.parametrize(
    "function",
    [
        writes_to_the_pick,
        writes_to_a_side,
        picks_attributes,
        picks_one_of_three_in_a_helper,
        picks_rows_in_a_loop,
        may_copy,
        writes_to_complex_numbers,
        writes_on_some_ways_and_rebinds_on_others,
        writes_through_two_picks,
        forgets_the_sides,
    ],
)
def test_a_picked_array_is_the_array_itself(function):
    require_same(function)


def test_a_write_to_picked_integers_is_refused():
    with pytest.raises(fastrom.InputError, match="make that array float"):
        require_same(counts_in_the_pick)


def test_too_many_picks_that_are_written_to_later_are_refused():
    def function(x):
        first, second = x.copy(), 2 * x
        picked = [first if value > HOT else second for value in x]
        for i, each in enumerate(picked):
            each[i] = 0
        return first + second

    with pytest.raises(fastrom.InputError, match="write to it inside the branch, or pick a copy"):
        require_same(function)


def test_a_private_name_is_merged_like_any_other():
    def function(x):
        _owner = x[1]
        if x[0] > HOT:
            _owner = 2 * x[1]
        return x * _owner

    require_same(function)
