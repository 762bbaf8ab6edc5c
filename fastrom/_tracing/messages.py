"""Recognising messages in a syntax tree, so that `rewriting` can spare them from being traced.

A check often names the worst cell, with `np.argmax` or the like, which a trace cannot follow. Only
expressions that have no effect of their own are left out.
"""

import ast
from typing import Any

# The names of functions and methods that usually only report.
REPORTING = {
    "print", "pprint", "warn", "write", "log", "debug", "info", "warning", "error", "critical",
    "exception",
}  # fmt: skip
# The names of those that only read their arguments.
READING = {
    "abs", "absolute", "all", "any", "argmax", "argmin", "argsort", "argwhere", "array2string",
    "count_nonzero", "flatnonzero", "float", "format", "getLogger", "int", "isfinite", "isinf",
    "isnan", "item", "len", "max", "mean", "median", "min", "nanargmax", "nanargmin", "nanmax",
    "nanmin", "nonzero", "norm", "ravel", "repr", "round", "str", "sum", "tolist", "unique",
    "unravel_index", "where",
}  # fmt: skip


def may_be_report(node: ast.stmt) -> bool:
    """Whether a statement calls something with a report's name, on arguments without effects."""
    match node:
        case ast.Expr(ast.Call(function, arguments, keywords)) if _name(function) in REPORTING:
            return all(map(_only_reads, (function, *arguments, *keywords)))
    return False


def is_message(node: Any) -> bool:
    """Whether an expression formats a string, and does nothing else."""
    match node:
        case (
            ast.JoinedStr()
            | ast.BinOp(ast.Constant(str()), ast.Mod())
            | ast.Call(ast.Attribute(ast.Constant(str()), "format"))
        ):
            return _only_reads(node)
    return False


def _only_reads(expression: ast.AST) -> bool:
    """Whether an expression has no effect, as far as its syntax shows."""
    for node in ast.walk(expression):
        if isinstance(node, ast.NamedExpr | ast.Yield | ast.YieldFrom | ast.Await):
            return False
        if isinstance(node, ast.Call) and _name(node.func) not in READING:
            return False
        if isinstance(node, ast.keyword) and node.arg in ("out", None):
            return False
    return True


def _name(function: ast.expr) -> str | None:
    """The last name in a called expression: `norm` for `np.linalg.norm`."""
    return getattr(function, "attr", None) or getattr(function, "id", None)
