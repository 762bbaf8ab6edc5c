"""Running a function on stand-ins, once for each way through its branches on t and mu."""

import sys
import traceback
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fastrom._programs.interpreter import evaluate
from fastrom._programs.program import Program
from fastrom._support.errors import InputError, TraceError

from .functions import as_array
from .handlers import active, is_deliberate
from .lowering import lower
from .mirror import Mirror
from .origins import is_users
from .regions import over_all_ways
from .scalars import as_python
from .source import line_of
from .standins import kind_of, plain, wrap
from .tape import ESCAPED, Tape, boxed

MOST_PATHS = 128
# A counter that matters shows at one of these.
COUNTER_VALUES = (2, 1_000_003)
MARK = 0.7390851332151607e-3  # stands in no user's code, and so shows what an earlier call left
Arguments = Callable[[Any, Any, Any, Any], tuple[Any, ...]]  # from x, t, mu and u


def record(
    function: Any,
    name: str,
    arguments: Arguments,
    sizes: tuple[int, int, int],
    check: Callable[[Program], str] = lambda _: "",
) -> Program:
    """`sizes` counts the parameters, the inputs and the unknowns. `check` says what is wrong."""
    rewrites, frees_loops = False, True
    deferred: frozenset[Hashable] = frozenset()
    earlier: TraceError | None = None
    while True:
        tape = Tape(*sizes)
        tape.frees_loops = frees_loops
        tape.aliases.deferred = deferred
        try:
            program = _record_once(tape, _Explorer(tape, function, arguments, rewrites), name)
            if reason := check(program):
                raise refusal(name, function, reason)
            return program
        except TraceError as error:
            aliases = tape.aliases
            if tape.met_branch and not rewrites:
                rewrites = True
            elif not aliases.at_fault <= deferred:
                deferred |= aliases.at_fault
            elif tape.freed_loop:
                frees_loops = False
            elif not deferred.issuperset(aliases.written):
                # A stale value may have caused the error. If not, this is the one to report.
                deferred = deferred.union(aliases.written)
                earlier = earlier or error
            elif earlier is not None:
                raise earlier from earlier.__cause__
            else:
                raise


def _record_once(tape: Tape, explorer: "_Explorer", name: str) -> Program:
    active.entry = sys._getframe()
    try:
        with tape, np.errstate(all="ignore", invalid="raise"):
            outputs = explorer.explore([])
            if tape.swallowed is not None:
                raise tape.swallowed
    except Exception as error:
        if isinstance(error, InputError) and not isinstance(error, TraceError):
            raise
        place = _place(error) if getattr(error, "place", None) is None else error.place  # type: ignore[attr-defined]
        raise refusal(name, explorer.function, _reason(error), place) from error
    finally:
        active.entry = None
    tape.nodes = tape.nodes._replace(
        latest_user=np.zeros(0, np.int32), earlier_user=np.zeros(0, np.int32)
    )
    return lower(tape, outputs)


def refusal(
    name: str, function: Any, reason: str, place: tuple[str, int] | None = None
) -> TraceError:
    file, line = place or _start_of(function)
    text = line_of(file, line)
    return TraceError(
        f"cannot trace {name} at {file}:{line}{f' ({text:.80})' if text else ''}: {reason}"
    )


class _Explorer:
    def __init__(self, tape: Tape, function: Any, arguments: Arguments, rewrites: bool) -> None:
        self.tape, self.function, self.arguments, self.paths = tape, function, arguments, 0
        self.rewrites = rewrites

    def explore(self, forced: list[bool]) -> np.ndarray:
        """The outputs' nodes on all paths that begin with the decisions `forced`."""
        self.paths += 1
        if self.paths > MOST_PATHS:
            raise TraceError(
                f"its branches on t and mu make more than the limit of {MOST_PATHS} paths; use "
                "np.where or np.interp"
            )
        taken: dict[int, bool] = {}
        mirror = Mirror(self.rewrites)
        function = mirror(self.function)
        try:
            outputs = self._run(function, forced, taken)
            self._refuse_memory(mirror, function, forced, outputs)
        except (ValueError, AssertionError, ArithmeticError, RuntimeError, LookupError) as raised:
            if (
                isinstance(raised, InputError | FloatingPointError)
                or not taken
                or not is_deliberate(raised)
            ):
                raise
            outputs = self.tape.numbers(np.array([np.nan]))  # The function is not defined here.
        conditions = list(taken)
        for depth in reversed(range(len(forced), len(conditions))):
            other = self.explore([*list(taken.values())[:depth], False])
            outputs = self.tape.numbers(
                self.tape.where(boxed(conditions[depth]), boxed(outputs), boxed(other))
            )
        return outputs

    def _run(
        self, function: Any, forced: list[bool], taken: dict[int, bool], is_marked: bool = False
    ) -> np.ndarray:
        def decide(condition: int) -> bool:
            if len(taken) > MOST_PATHS:
                raise TraceError("a loop runs for as long as t or mu says; give it a fixed length")
            return taken.setdefault(
                condition, forced[len(taken)] if len(taken) < len(forced) else True
            )

        self.tape.decide = decide
        t, mu, u, x = map(wrap, self.tape.leaves())
        if is_marked:
            t, mu, u, x = (each + np.sin(each + MARK) for each in (t, mu, u, x))
        call = partial(function, *self.arguments(x, as_python(t[0]), mu, u))
        result = over_all_ways(call) if self.rewrites else call()
        self.tape.journal.clear()
        if kind_of(result) == "c":
            raise TraceError("it returns complex values; return their real part, or both parts")
        outputs = self.tape.numbers(np.asarray(plain(as_array(result)), dtype=float)).ravel()
        if self.tape.aliases.is_stale(outputs):
            raise TraceError(
                "it writes to an array that a branch on the state picked; write to it inside the "
                "branch, or pick a copy"
            )
        return outputs

    def _refuse_memory(
        self, mirror: Mirror, function: Any, forced: list[bool], outputs: np.ndarray
    ) -> None:
        """Scratch arrays and call counters are harmless, as long as no result depends on them."""
        changed = mirror.changed()
        counters = [
            w for w in changed if type(w.before) in (int, float) and type(w.read()) in (int, float)
        ]
        if changed:  # An earlier call with other arguments must leave nothing in the result.
            with suppress(ValueError, AssertionError, ArithmeticError, RuntimeError):
                self._run(function, forced, {}, is_marked=True)
        for value in ((None, *COUNTER_VALUES) if counters else (None,)) if changed else ():
            for counter in counters if value else ():
                counter.write(counter.read() + value)
            self.tape.steps = 0
            again = self._run(function, forced, {})
            if not np.array_equal(again, outputs) and not _same_values(self.tape, again, outputs):
                error: Any = TraceError(
                    f"it keeps hidden state in {changed[0].name!r}, so its result depends on "
                    "earlier calls; make that a part of x, or compute it from x, t and mu"
                )
                error.place = mirror.place_of(changed[0].name)
                raise error


def _same_values(tape: Tape, first: np.ndarray, second: np.ndarray) -> bool:
    """Two runs may number the same operations differently."""
    if first.shape != second.shape:
        return False
    program, rng = lower(tape, np.r_[first, second]), np.random.default_rng(0)
    if MARK in program.on_rows(slice(None)).weights:
        return False
    mu, u, x = (rng.uniform(0.5, 1.5, size) for size in tape.sizes)
    values = evaluate(program, mu, x, 0.7, u)
    return np.allclose(values[: first.size], values[first.size :], 1e-12, 0, equal_nan=True)


def _reason(error: BaseException) -> str:
    if isinstance(error, TraceError):
        return str(error)
    if isinstance(error, FloatingPointError):
        return ESCAPED
    return (
        f"it raised {type(error).__name__} on traced values ({error!s:.200}); write this line "
        "with NumPy operations on float arrays"
    )


def _place(error: BaseException) -> tuple[str, int] | None:
    frames = [
        (f.f_code.co_filename, line)
        for f, line in traceback.walk_tb(error.__traceback__)
        if is_users(f)
    ]
    return frames[-1] if frames else None


def _start_of(function: Any) -> tuple[str, int]:
    while isinstance(function, partial):
        function = (
            function.args[0] if function.args and callable(function.args[0]) else function.func
        )
    function = getattr(function, "py_func", function)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return (repr(function), 0) if code is None else (code.co_filename, code.co_firstlineno)
