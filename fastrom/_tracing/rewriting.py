"""A function's source, rewritten so that its branches on the state are regions.

The function's body, each loop's body and each `if` becomes one. Jumps become flags, which are
merged like any other variable.
"""

import ast
import copy
import itertools
from collections.abc import Iterator
from types import CodeType
from typing import Any

from .messages import is_message, may_be_report
from .source import FUTURE_FLAGS, definition

HELPER, RESULT, RETURNED = "_fastrom_", "_result_", "_returned_"
SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
CHOICES = (ast.IfExp, ast.BoolOp, ast.Assert)
CHANGING = {"append", "extend", "insert", "pop", "remove", "clear", "update", "setdefault"}


def rewritten(code: CodeType, names: dict[str, Any]) -> CodeType:
    """The code as it is, if its source is not at hand. `names` are its globals."""
    if (found := definition(code, names)) is None:
        return code
    try:
        function = _Rewriter().function(found)
        function.decorator_list = []
        # The class gives private names their prefix, and the outer function the free variables.
        # The prefix drops leading underscores, which keep the class from hiding the real one.
        free = ", ".join(name for name in code.co_freevars if name != "__class__")
        outer: Any = ast.parse(f"def outer({free}):\n class ___{_class_around(code)}: pass")
        outer.body[0].body[0].body = [function]
        flags = code.co_flags & FUTURE_FLAGS
        new = compile(
            ast.fix_missing_locations(outer), code.co_filename, "exec", flags, dont_inherit=True
        )
    except SyntaxError:
        return code
    for _ in range(3):
        new = [each for each in new.co_consts if isinstance(each, CodeType)][-1]
    return new if set(new.co_freevars) <= set(code.co_freevars) else code


def _class_around(code: CodeType) -> str:
    """The name of the innermost class in which the code stands, or nothing."""
    pairs = itertools.pairwise(code.co_qualname.split("."))
    classes = [name for name, inner in pairs if "<locals>" not in (name, inner)]
    return classes[-1] if classes else ""


def _walk(nodes: list[Any], stop: tuple[type, ...] = SCOPES) -> Iterator[Any]:
    for node in nodes:
        yield node
        if not isinstance(node, stop):
            yield from _walk(list(ast.iter_child_nodes(node)), stop)


def _holds(nodes: list[Any], *kinds: type, stop: tuple[type, ...] = SCOPES) -> bool:
    return any(isinstance(node, kinds) for node in _walk(nodes, stop))


def _breaks(nodes: list[Any], *kinds: type) -> bool:
    return _holds(nodes, ast.Return) or _holds(nodes, *kinds, stop=(*SCOPES, ast.For, ast.While))


def _assigned(nodes: list[Any]) -> tuple[str, ...]:
    names = {
        node.id
        for node in _walk(nodes, SCOPES + COMPREHENSIONS)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    return tuple(sorted(name for name in names if not name.startswith("_own")))


def _code(text: str, at: Any, **parts: Any) -> list[ast.stmt]:
    """Statements from a template, in which a name in capitals stands for one of `parts`."""

    class Filling(ast.NodeTransformer):
        def visit_Expr(self, node: ast.Expr) -> Any:
            name = getattr(node.value, "id", None)
            return parts[name] or ast.Pass() if name in parts else self.generic_visit(node)

        def visit_Name(self, node: ast.Name) -> Any:
            return parts.get(node.id, node)

    tree = ast.parse(text)
    for node in ast.walk(tree):
        ast.copy_location(node, at)
    return Filling().visit(tree).body


def _restoring(owner: str, names: tuple[str, ...], at: Any) -> list[ast.stmt]:
    lines = "".join(
        f" if {name!r} in {owner}.values: {name} = {owner}.values[{name!r}]\n" for name in names
    )
    return _code(f"if {owner}.values:\n{lines} pass", at)


class _Expressions(ast.NodeTransformer):
    """Notes what is written to objects, and makes regions where statements cannot stand."""

    def generic_visit(self, node: Any) -> Any:
        node = super().generic_visit(node)
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            node.value = self._call("noted", node.value)
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in CHANGING:
            node.func.value = self._call("changing", node.func.value)  # type: ignore[attr-defined]
        for field in ("body",) if isinstance(node, ast.Lambda) else ("elt",):
            if (part := getattr(node, field, None)) and _holds([part], *CHOICES):
                setattr(node, field, self._call("over_all_ways", part, "lambda: PART"))
        return node

    def visit_Expr(self, node: ast.Expr) -> Any:
        if not may_be_report(node):
            return self.generic_visit(node)
        # The name alone does not show that it is a report, so the run decides.
        function = copy.deepcopy(node.value.func)  # type: ignore[attr-defined]
        text = f"{HELPER}.is_report(FUNCTION) or CALL"
        return _code(text, node, FUNCTION=function, CALL=self.visit(node.value))[0]

    def visit_Raise(self, node: ast.Raise) -> Any:
        if isinstance(node.exc, ast.Call):
            node.exc.args = [self._excused(each) for each in node.exc.args]
        return self.generic_visit(node)

    def visit_Assert(self, node: ast.Assert) -> Any:
        node.msg = self._excused(node.msg)
        return self.generic_visit(node)

    def _excused(self, part: Any) -> Any:
        return self._call("message", part, "lambda: PART") if is_message(part) else part

    @staticmethod
    def _call(name: str, part: ast.expr, argument: str = "PART") -> ast.expr:
        return _code(f"{HELPER}.{name}({argument})", part, PART=part)[0].value  # type: ignore[attr-defined]


class _Rewriter:
    def __init__(self) -> None:
        self.numbers = itertools.count()

    def function(self, node: ast.FunctionDef, is_outermost: bool = True) -> ast.FunctionDef:
        if is_outermost:
            node.body = [_Expressions().visit(each) for each in node.body]
        if _holds(node.body, ast.Yield, ast.YieldFrom):
            return node
        declared = [n for n in _walk(node.body) if isinstance(n, ast.Global | ast.Nonlocal)]
        shared = {name for each in declared for name in each.names}
        body = self._block(node.body, None)
        names = (RESULT, *sorted(shared & set(_assigned(body))))
        ending = _code(f"{RESULT} = {HELPER}.ABSENT", node)
        node.body = [
            *declared,
            *ending,
            *self._region([*_code(f"{RETURNED} = False", node), *body], node, names=names),
            *_code(f"return None if {RESULT} is {HELPER}.ABSENT else {RESULT}", node),
        ]
        return node

    def _region(
        self,
        body: list[ast.stmt],
        at: Any,
        loop: str = "None",
        names: tuple[str, ...] | None = None,
    ) -> list[ast.stmt]:
        own, names = f"_own{next(self.numbers)}", _assigned(body) if names is None else names
        return _code(
            f"{own} = {HELPER}.Region({names!r}, {loop})\n"
            f"while {own}.again():\n BEFORE\n with {own}: BODY\nAFTER",
            at,
            BODY=body,
            BEFORE=_restoring(own, names, at),
            AFTER=_restoring(own, names, at),
        )

    def _block(
        self, nodes: list[ast.stmt], flag: str | None, splits: bool = True
    ) -> list[ast.stmt]:
        """Each jump ends the innermost region with `continue`. `flag` is that of the loop."""
        return [new for node in nodes for new in self._statement(node, flag, splits)]

    def _statement(self, node: Any, flag: str | None, splits: bool) -> list[ast.stmt]:
        leaving = f"{flag} = False\n" if flag else ""
        match node:
            case ast.Global() | ast.Nonlocal():
                return [ast.copy_location(ast.Pass(), node)]
            case ast.AnnAssign(value=value, target=target):
                return [
                    ast.copy_location(ast.Assign([target], value) if value else ast.Pass(), node)
                ]
            case ast.FunctionDef():
                return [self.function(node, False)]
            case ast.Return(value):
                text = f"{RESULT} = VALUE\n{RETURNED} = True\n{leaving}continue"
                return _code(text, node, VALUE=value or ast.Constant(None))
            case ast.Break():
                return _code(f"{leaving}continue", node)
            case ast.For() | ast.While():
                return self._loop(node, flag, splits)
            case ast.If() | ast.With() | ast.Try() | ast.Match():
                is_region = (
                    splits
                    and isinstance(node, ast.If)
                    and not _breaks([node], ast.Break, ast.Continue)
                )
                inner = splits and not is_region and not isinstance(node, ast.Try)
                for part in (node, *getattr(node, "handlers", ()), *getattr(node, "cases", ())):
                    for field in {"body", "orelse", "finalbody"} & set(part._fields):
                        setattr(part, field, self._block(getattr(part, field), flag, inner))
                return self._region([node], node) if is_region else [node]
        return self._region([node], node) if splits and _holds([node], *CHOICES) else [node]

    def _loop(self, node: Any, outer: str | None, splits: bool) -> list[ast.stmt]:
        if isinstance(node, ast.For) and not _breaks(node.body, ast.Break):
            branches = _holds(node.body, ast.If, ast.While, *CHOICES)
            node.body = self._block(node.body, None)
            node.body = self._region(node.body, node) if branches else node.body
            node.orelse = self._block(node.orelse, outer, splits)
            return [node]
        number, returns = next(self.numbers), _holds(node.body, ast.Return)
        own, flag, item = f"_own{number}", f"_running{number}", f"_own_item{number}"
        if isinstance(node, ast.While):
            head = _code(f"if not TEST:\n {flag} = False\n continue", node, TEST=node.test)
            items, counts = ast.Constant(None), True
        else:
            head = [ast.copy_location(ast.Assign([node.target], ast.Name(item, ast.Load())), node)]
            indices = [each.slice for each in _walk(node.body) if isinstance(each, ast.Subscript)]
            used = {each.id for each in _walk(indices) if isinstance(each, ast.Name)}
            items, counts = node.iter, used.isdisjoint(_assigned([node.target]))
        if isinstance(node, ast.While) and node.orelse:
            raise SyntaxError("while with else is left as it is")
        stores = [
            each for each in _walk(node.body) if type(getattr(each, "ctx", None)) is ast.Store
        ]
        owners = [each.value.args[0] for each in stores if type(each) is ast.Subscript]  # type: ignore[attr-defined]
        written = {each.id for each in owners if isinstance(each, ast.Name)}
        must_end = _holds(node.orelse, ast.Raise) or (returns and counts)
        body = _code(f"if {flag}: BODY", node, BODY=[*head, *self._block(node.body, flag)])
        names = tuple(sorted({*_assigned(body), *written}))
        leaving = f"{outer} = False; " if outer else ""
        return _code(
            f"{flag} = True\n"
            f"{own} = {HELPER}.Loop(ITEMS, {flag!r}, {names!r}, {counts}, {must_end})\n"
            f"for {item} in {own}:\n ROUND\n {own}.end_round()\n RESTORE\n"
            + (f"if {RETURNED}: {leaving}continue\n" if returns else "")
            + (f"if {flag}: OTHERWISE" if node.orelse else ""),
            node,
            ITEMS=items,
            ROUND=self._region(body, node, own),
            RESTORE=_restoring(own, _assigned(body), node),
            OTHERWISE=self._block(node.orelse, outer, False),
        )
