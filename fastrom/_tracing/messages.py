"""Rewriting messages, so that they need not be traced.

A check often names the worst cell, with `np.argmax` or the like, which a trace cannot follow. Only
expressions that have no effect of their own are left out.
"""

import ast
from typing import Any

REPORTING = {
    "print", "pprint", "warn", "write", "log", "debug", "info", "warning", "error", "critical",
    "exception",
}  # fmt: skip
READING = {
    "abs", "absolute", "all", "any", "argmax", "argmin", "argsort", "argwhere", "array2string",
    "count_nonzero", "flatnonzero", "float", "format", "getLogger", "int", "isfinite", "isinf",
    "isnan", "item", "len", "max", "mean", "median", "min", "nanargmax", "nanargmin", "nanmax",
    "nanmin", "nonzero", "norm", "ravel", "repr", "round", "str", "sum", "tolist", "unique",
    "unravel_index", "where",
}  # fmt: skip


def may_be_report(node: ast.stmt) -> bool:
    """Whether it calls something with a report's name, on arguments that can be left out."""
    match node:
        case ast.Expr(ast.Call(function, arguments, keywords)) if _name(function) in REPORTING:
            return all(map(_only_reads, (function, *arguments, *keywords)))
    return False


def is_message(node: Any) -> bool:
    """Whether it formats a string, and does nothing else."""
    match node:
        case (
            ast.JoinedStr()
            | ast.BinOp(ast.Constant(str()), ast.Mod())
            | ast.Call(ast.Attribute(ast.Constant(str()), "format"))
        ):
            return _only_reads(node)
    return False


def _only_reads(expression: ast.AST) -> bool:
    for node in ast.walk(expression):
        if isinstance(node, ast.NamedExpr | ast.Yield | ast.YieldFrom | ast.Await):
            return False
        if isinstance(node, ast.Call) and _name(node.func) not in READING:
            return False
        if isinstance(node, ast.keyword) and node.arg in ("out", None):
            return False
    return True


def _name(function: ast.expr) -> str | None:
    return getattr(function, "attr", None) or getattr(function, "id", None)
