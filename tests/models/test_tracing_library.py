"""Each function that the tracer rebuilds against the original, in values and in slopes.

The recorded program is run as it is, without the check that `trace` makes of it.
"""

import ast
import inspect
import re
from collections import defaultdict
from functools import cache

import numpy as np
import pytest

import fastrom
from fastrom._programs.interpreter import bind_jets, evaluate
from fastrom._support.batch import Batch
from fastrom._tracing import (
    complex_ufuncs,
    curves,
    dispatch,
    filters,
    fourier,
    library,
    rearranging,
    solves,
    ufuncs,
)
from fastrom._tracing.record import record

from . import library_cases as cases
from .library_cases import N

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

ORDINARY = np.random.default_rng(1).uniform(-2.8, 2.8, N)
INSIDE = np.random.default_rng(2).uniform(0.05, 0.95, N)
SMOOTH = [ORDINARY, INSIDE, 1 + INSIDE]
TIES = [
    np.array([0.5, 0.5, -1, 2, 0, 1, 1, 0, -2, -1, 0.25, -0.5]),
    np.array([2.5, -1.5, 0.75, 6, -6, 0, 3, 1.5, -2.5, 4, -1, 1.5]),
    np.zeros(N),
]
SCALED = [1e-9 * ORDINARY, 1e-60 * ORDINARY, 1e9 * ORDINARY]
EXTREME = [
    1e-200 * ORDINARY,
    1e200 * ORDINARY,
    200 * ORDINARY,
    0.5 + 1e-9 * ORDINARY,
    np.array([np.nan, np.inf, -np.inf, 0, 1, np.nan, 2, -3, np.nan, -np.inf, np.inf, np.nan]),
]
STEP = 1e-6


@cache
def function_of(expression):
    used = {node.id for node in ast.walk(ast.parse(expression)) if isinstance(node, ast.Name)}
    views = "".join(f"    {name} = {view}\n" for name, view in cases.VIEWS.items() if name in used)
    names = vars(cases) | {"flattened": flattened}
    exec(f"def function(x):\n{views}    return flattened(({expression}))", names)
    return names["function"]


def flattened(result):
    """For each array in a result: its shape, its kind of number, and its entries."""
    if isinstance(result, list | tuple):
        return [part for each in result for part in flattened(each)]
    array = np.asarray(result)
    is_complex = np.iscomplexobj(array)
    kind = 4.0 if is_complex else np.full_like(array, 2.5, shape=())  # 1 for bool, 2 for int
    entries = [array.real, array.imag] if is_complex else [array]
    return [np.array([*array.shape, kind], float), 1.0 * np.ravel(entries)]


def program_of(function, size=N):
    def whole(x):
        return np.concatenate(function(x))

    return record(whole, "case", lambda x, t, mu, u: (x,), (0, 0, size))


def slopes_of(program, x, direction):
    out = np.zeros((2, 1, program.outputs.size))
    bind_jets(program, Batch.of(np.zeros(0), 0.0), np.array([[x], [direction]]), out)()
    return out[1, 0]


def compare(expression, states, allowed):
    """`allowed` gives the errors that an array of results may have."""
    function = function_of(expression)
    program = program_of(function)
    for x in [*SMOOTH, *TIES, *states]:
        parts = unless_outside_domain(function, x, expression)
        if parts is not None:
            limits = np.concatenate([allowed(part) for part in parts])
            assert_agree(evaluate(program, np.zeros(0), x), np.concatenate(parts), limits, x)
    # On a spline's knot, the jump of its curvature spoils the differences.
    counts = [compare_slopes(expression, program, x, 1e-7) for x in SMOOTH]
    counts += [compare_slopes(expression, program, x, 1e-5) for x in TIES]
    assert sum(counts) > 0


def unless_outside_domain(function, x, expression):
    try:
        return function(x.copy())
    except (ValueError, OverflowError):
        if expression.startswith("math."):
            return None
        raise


def assert_agree(found, expected, limits, x):
    assert found.shape == expected.shape
    is_close = np.isfinite(expected) & (abs(found - expected) <= limits)
    wrong = ~(is_close | (found == expected) | (np.isnan(found) & np.isnan(expected)))
    assert not wrong.any(), f"at {x}: {found[wrong]} instead of {expected[wrong]}"


def compare_slopes(expression, program, x, tolerance):
    """Wherever the function is smooth around x. Gives the number of such entries."""
    function = function_of(expression)
    rng = np.random.default_rng(3)
    direction = rng.uniform(0.5, 1, N) * (-1) ** np.arange(N)

    def values(point):
        parts = unless_outside_domain(function, point, expression)
        return np.concatenate(parts) if parts else np.full(program.outputs.size, np.nan)

    before, here, after = (values(x + h * direction) for h in (-STEP, 0, STEP))
    expected = (after - before) / (2 * STEP)
    size = 1 + abs(expected) + abs(here)
    is_smooth = (abs(after - 2 * here + before) < 1e-3 * STEP * size) & (size < 1e4)
    found = slopes_of(program, x, direction)
    if (is_smooth & ~(abs(found - expected) <= tolerance * size)).any():
        # Where several arguments tie, a function can be straight along a line and still kinked.
        for point in x + 2e-5 * rng.normal(size=(20, N)):
            nearby = (values(point + STEP * direction) - values(point)) / STEP
            is_smooth &= abs(nearby - expected) < 1e-2 * size
    assert_agree(found[is_smooth], expected[is_smooth], tolerance * size[is_smooth], x)
    return is_smooth.sum()


def of_each(tolerance):
    return lambda values: tolerance * abs(values) + 1e-300


def of_largest(tolerance, least=0.0):
    def allowed(values):
        largest = abs(values[np.isfinite(values)]).max(initial=least)
        return np.full(values.size, tolerance * largest)

    return allowed


@pytest.mark.parametrize("expression", cases.UFUNCS)
def test_ufuncs(expression):
    compare(expression, SCALED + EXTREME, of_each(1e-13))


@pytest.mark.parametrize("expression", cases.ENTRYWISE)
def test_entrywise_functions(expression):
    compare(expression, SCALED, of_each(1e-12))


@pytest.mark.parametrize("expression", cases.MOVING)
def test_moving_entries(expression):
    compare(expression, SCALED, of_each(0.0))


@pytest.mark.parametrize("expression", cases.SUMS)
def test_sums_transforms_and_solves(expression):
    compare(expression, SCALED, of_largest(1e-13))


@pytest.mark.parametrize("expression", cases.CURVES)
def test_curves_and_tables(expression):
    compare(expression, [*SCALED[:2], 10 * ORDINARY], of_largest(5e-13, least=1.0))


@pytest.mark.parametrize(("expression", "words"), cases.REFUSED.items())
def test_what_is_not_honoured_is_refused_by_name(expression, words):
    with pytest.raises(fastrom.InputError, match=re.escape(words)) as caught:
        program_of(function_of(expression))
    assert "it raised" not in str(caught.value)


@pytest.fixture(scope="module")
def reached():
    """What tracing all the cases calls: functions, ufuncs, and the keywords given to each rule."""
    seen = {"functions": set(), "ufuncs": set(), "keywords": defaultdict(set)}

    def spy(patch, owner, name, note):
        original = getattr(owner, name)
        patch.setattr(owner, name, lambda *given: note(*given) or original(*given))

    def note_function(function, given, options):
        if library.holds_trace([*given, *options.values()]):
            seen["functions"].add(function)

    def note_keywords(rule, name, options):
        seen["keywords"][getattr(rule, "func", rule)].update(options)

    with pytest.MonkeyPatch.context() as patch:
        spy(patch, library, "bound", note_function)
        spy(patch, library, "_of_math", note_function)
        spy(patch, library, "honoured", note_keywords)
        spy(patch, dispatch, "_rule", lambda _, *name: seen["ufuncs"].add(name))
        for expression in cases.UFUNCS + cases.ENTRYWISE + cases.MOVING + cases.SUMS + cases.CURVES:
            program_of(function_of(expression))
    return seen


def test_every_rebuilt_function_has_a_case(reached):
    in_numpy = [name for name in rearranging.NAMES if name != "unstack" or hasattr(np, name)]
    wanted = {
        *library._rules(),
        *library._math_rules(),
        *(getattr(np, name) for name in library.COMPOSED),
        *(
            getattr(np, name, None)
            or getattr(np.fft, name, None)
            or getattr(np.lib.stride_tricks, name)
            for name in in_numpy
        ),
        *(getattr(getattr(cases, package), name) for package, name in library.SCIPY_RULES),
        *(getattr(cases.linalg, name, None) or getattr(cases.spla, name) for name in solves.RULES),
        *(getattr(cases.ndimage, name) for name in filters.NDIMAGE),
        *(getattr(cases.fft, name) for name in fourier.TRANSFORMS),
    }
    assert not wanted - reached["functions"]
    assert not set(curves.RULES.values()) - reached["keywords"].keys()
    assert not {(name, False) for name in ufuncs.RULES} - reached["ufuncs"]
    assert not {(name, True) for name in complex_ufuncs.COMPLEX_RULES} - reached["ufuncs"]


def test_every_argument_that_a_rule_takes_has_a_case(reached):
    missing = [
        f"{name} of {rule.__name__}"
        for rule, given in reached["keywords"].items()
        for name, parameter in inspect.signature(rule).parameters.items()
        if parameter.default is not parameter.empty and name not in given
    ]
    assert not missing


def test_an_argument_of_a_later_release_is_refused_unless_it_has_its_default(monkeypatch):
    def sinc(x, scale=1.0, *, workers=None):
        return np.sinc(scale * x)

    sinc.__module__ = "numpy"
    monkeypatch.setitem(library._rules(), sinc, library._rules()[np.sinc])
    program = program_of(lambda x: [sinc(x=x, scale=1, workers=2)])
    np.testing.assert_allclose(evaluate(program, np.zeros(0), INSIDE), np.sinc(INSIDE), 1e-14)
    with pytest.raises(fastrom.InputError, match="sinc cannot be traced with scale=2; leave it"):
        program_of(lambda x: [sinc(x, 2)])


def test_python_rounds_the_exact_value_of_a_time():
    model = fastrom.FunctionModel(lambda x, t, mu: [round(t, 1), round(t, 2)], lambda mu: [0, 0])
    traced = fastrom.trace(model, [])
    for t in (np.arange(-400, 400) / 200).tolist():
        assert traced.velocity([0, 0], t, []).tolist() == [round(t, 1), round(t, 2)]


def test_a_table_with_bounds_is_not_finite_where_scipy_raises():
    bounded = (
        "table('linear', bounds_error=True)(x), grid(bounds_error=True)((x, x)), FITPACK(x, ext=2)"
    )
    function = function_of(bounded)
    program = program_of(lambda x: function(x)[1::2])
    found = evaluate(program, np.zeros(0), ORDINARY).reshape(3, N)
    is_inside = abs(ORDINARY) <= 2
    assert np.isnan(found[:, ~is_inside]).all()
    np.testing.assert_allclose(found[:, is_inside], function(ORDINARY[is_inside])[1::2], 1e-12)
