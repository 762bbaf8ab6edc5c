"""Recording one function: running it on stand-ins, and lowering the tape to a program.

The function runs once for each path through its branches on t and mu. If it is refused, `record`
may try again with a slower treatment of its branches on the state.
"""

import sys
import traceback
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np

from fastrom._programs.interpreter import evaluate
from fastrom._programs.program import Program
from fastrom._support.errors import InputError, TraceError

from .branch_blocks import over_all_paths
from .functions import as_array
from .handlers import active, is_deliberate
from .lowering import lower
from .origins import is_users
from .sandbox import Sandbox
from .scalars import as_python
from .source import line_of
from .standins import kind_of, plain, wrap
from .tape import ESCAPED, Tape, boxed

MOST_PATHS = 128
# A call counter is advanced by these amounts. If a result depends on it, one of them shows that.
COUNTER_JUMPS = (2, 1_000_003)
# This number is in no user's code. A program that holds it uses what an earlier call left.
MARK = 0.7390851332151607e-3
Arguments = Callable[[Any, Any, Any, Any], tuple[Any, ...]]  # from x, t, mu and u


def record(
    function: Any,
    name: str,
    arguments: Arguments,
    sizes: tuple[int, int, int],
    check: Callable[[Program], str] = lambda _: "",
) -> Program:
    """The program that computes `function(*arguments(x, t, mu, u))`.

    `sizes` counts the entries of mu, u and x. `check` says what is wrong with a program, or gives
    an empty string. `name` is what a refusal calls the function.

    The first attempt is the quickest. After a refusal, the next one may rewrite the source, defer
    some branch blocks (see `aliases`), or keep the tests of all loops (see `loops`).
    """
    rewrites = False
    may_drop_loop_tests = True
    deferred: frozenset[Hashable] = frozenset()
    earlier_error: TraceError | None = None
    while True:
        tape = Tape(*sizes)
        tape.may_drop_loop_tests = may_drop_loop_tests
        tape.aliases.deferred = deferred
        try:
            program = _record_once(tape, _Explorer(tape, function, arguments, rewrites), name)
            if reason := check(program):
                raise _refusal(name, function, reason)
            return program
        except TraceError as error:
            aliases = tape.aliases
            if tape.met_state_branch and not rewrites:
                rewrites = True
            elif not aliases.at_fault <= deferred:
                deferred |= aliases.at_fault
            elif tape.dropped_loop_test:
                may_drop_loop_tests = False
            elif not deferred.issuperset(aliases.written):
                # A stale value may have caused the error. If not, this is the one to report.
                deferred = deferred.union(aliases.written)
                earlier_error = earlier_error or error
            elif earlier_error is not None:
                raise earlier_error from earlier_error.__cause__
            else:
                raise


def _record_once(tape: Tape, explorer: "_Explorer", name: str) -> Program:
    """Make one attempt. An error in the run becomes a refusal with the user's file and line."""
    active.entry = sys._getframe()
    try:
        # Arithmetic that escapes the tracer meets a signalling NaN, which is "invalid".
        with tape, np.errstate(all="ignore", invalid="raise"):
            outputs = explorer.explore([])
            if tape.swallowed is not None:
                raise tape.swallowed
    except Exception as error:
        if isinstance(error, InputError) and not isinstance(error, TraceError):
            raise
        raise _refusal(name, explorer.function, _reason(error), _place(error)) from error
    finally:
        active.entry = None
    tape.forget_users()
    return lower(tape, outputs)


class _Explorer:
    """Runs a function along every path through its branches on t and mu, depth first."""

    def __init__(self, tape: Tape, function: Any, arguments: Arguments, rewrites: bool) -> None:
        self.tape = tape
        self.function = function
        self.arguments = arguments
        self.rewrites = rewrites
        self.n_paths = 0

    def explore(self, forced: list[bool]) -> np.ndarray:
        """The outputs' nodes, merged over all paths that begin with the decisions `forced`."""
        self.n_paths += 1
        if self.n_paths > MOST_PATHS:
            raise TraceError(
                f"its branches on t and mu make more than the limit of {MOST_PATHS} paths; use "
                "np.where or np.interp"
            )
        taken: dict[int, bool] = {}
        sandbox = Sandbox(self.rewrites)
        function = sandbox.copy(self.function)
        try:
            outputs = self._run(function, forced, taken)
            self._refuse_hidden_state(sandbox, function, forced, outputs)
        except (ValueError, AssertionError, ArithmeticError, RuntimeError, LookupError) as error:
            if isinstance(error, InputError | FloatingPointError):
                raise
            if not taken or not is_deliberate(error):
                raise
            outputs = self.tape.numbers(np.array([np.nan]))  # The function is not defined here.

        # Each decision after the forced ones was True, so its other side remains.
        conditions = list(taken)
        decisions = list(taken.values())
        for depth in reversed(range(len(forced), len(conditions))):
            other = self.explore([*decisions[:depth], False])
            merged = self.tape.where(boxed(conditions[depth]), boxed(outputs), boxed(other))
            outputs = self.tape.numbers(merged)
        return outputs

    def _run(
        self, function: Any, forced: list[bool], taken: dict[int, bool], is_marked: bool = False
    ) -> np.ndarray:
        """Call the function once, and give the nodes of its flattened result.

        `taken` receives the decision on each condition's node, in order. With `is_marked`, every
        argument depends on `MARK`.
        """

        def decide(condition: int) -> bool:
            depth = len(taken)
            if depth > MOST_PATHS:
                raise TraceError("a loop runs for as long as t or mu says; give it a fixed length")
            return taken.setdefault(condition, forced[depth] if depth < len(forced) else True)

        self.tape.decide = decide
        t, mu, u, x = map(wrap, self.tape.leaves())
        if is_marked:
            t, mu, u, x = (leaf + np.sin(leaf + MARK) for leaf in (t, mu, u, x))
        call = partial(function, *self.arguments(x, as_python(t[0]), mu, u))
        result = over_all_paths(call) if self.rewrites else call()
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

    def _refuse_hidden_state(
        self, sandbox: Sandbox, function: Any, forced: list[bool], outputs: np.ndarray
    ) -> None:
        """Refuse a function whose result depends on what its earlier calls left behind.

        Scratch arrays and call counters are harmless, as long as no result depends on them.
        """
        changed = sandbox.changed_variables()
        if not changed:
            return
        counters = [variable for variable in changed if variable.is_counter()]
        # An earlier call with other arguments must leave nothing in the result.
        with suppress(ValueError, AssertionError, ArithmeticError, RuntimeError):
            self._run(function, forced, taken={}, is_marked=True)
        if not self._repeats(function, forced, outputs):
            _refuse_variable(sandbox, changed[0].name)
        if not counters:
            return
        for jump in COUNTER_JUMPS:
            for counter in counters:
                counter.write(counter.read() + jump)
            if not self._repeats(function, forced, outputs):
                _refuse_variable(sandbox, changed[0].name)

    def _repeats(self, function: Any, forced: list[bool], outputs: np.ndarray) -> bool:
        """Whether one more call computes the same outputs."""
        self.tape.steps = 0
        repeated = self._run(function, forced, taken={})
        return np.array_equal(repeated, outputs) or _same_values(self.tape, repeated, outputs)


def _same_values(tape: Tape, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two lists of nodes agree at a random point.

    Two runs may number the same operations differently.
    """
    if first.shape != second.shape:
        return False
    program = lower(tape, np.r_[first, second])
    if MARK in program.on_rows(slice(None)).weights:
        return False
    rng = np.random.default_rng(0)
    mu, u, x = (rng.uniform(0.5, 1.5, size) for size in tape.sizes)
    values = evaluate(program, mu, x, 0.7, u)
    return np.allclose(
        values[: first.size], values[first.size :], rtol=1e-12, atol=0, equal_nan=True
    )


def _refuse_variable(sandbox: Sandbox, name: str) -> NoReturn:
    """Refuse the hidden state in a variable, at the first line that mentions it."""
    error: Any = TraceError(
        f"it keeps hidden state in {name!r}, so its result depends on earlier calls; make that a "
        "part of x, or compute it from x, t and mu"
    )
    error.place = sandbox.first_mention(name)
    raise error


def _refusal(
    name: str, function: Any, reason: str, place: tuple[str, int] | None = None
) -> TraceError:
    """The error that the user sees. Without a file and line, it points at the function's start."""
    file, line = place or _start_of(function)
    text = line_of(file, line)
    quoted = f" ({text:.80})" if text else ""
    return TraceError(f"cannot trace {name} at {file}:{line}{quoted}: {reason}")


def _reason(error: BaseException) -> str:
    """The cause and the remedy of an error in a traced run."""
    if isinstance(error, TraceError):
        return str(error)
    if isinstance(error, FloatingPointError):
        return ESCAPED
    return (
        f"it raised {type(error).__name__} on traced values ({error!s:.200}); write this line "
        "with NumPy operations on float arrays"
    )


def _place(error: BaseException) -> tuple[str, int] | None:
    """The file and line that an error names, or else the user's last ones in its traceback."""
    place = getattr(error, "place", None)
    if place is not None:
        return place
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users(frame)
    ]
    return places[-1] if places else None


def _start_of(function: Any) -> tuple[str, int]:
    """The file and first line of a function, behind any `partial` or Numba dispatcher."""
    while isinstance(function, partial):
        wraps_another = function.args and callable(function.args[0])
        function = function.args[0] if wraps_another else function.func
    function = getattr(function, "py_func", function)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return (repr(function), 0) if code is None else (code.co_filename, code.co_firstlineno)
