"""A function's source, rewritten so that its branches on the state stand in branch blocks.

The function's body, each loop's body and each `if` becomes one. A block is a `while` loop over its
branch paths, so a jump cannot cross it. `return` and `break` therefore set flags, which are merged
like any other variable, and end the block with `continue`. For example,

    if x[0] > 0:
        y = a

becomes

    _fastrom_block0 = _fastrom_.BranchBlock(("y",), None)
    while _fastrom_block0.next_path():
        if _fastrom_block0.values:
            if "y" in _fastrom_block0.values: y = _fastrom_block0.values["y"]
        with _fastrom_block0:
            if x[0] > 0:
                y = a
    if _fastrom_block0.values:
        if "y" in _fastrom_block0.values: y = _fastrom_block0.values["y"]

The templates name the members of `runtime.RUNTIME`, `BranchBlock` and `Loop` as text.
"""

import ast
import copy
import itertools
from collections.abc import Iterator
from types import CodeType
from typing import Any

from .messages import is_message, may_be_report
from .source import FUTURE_FLAGS, definition

# The names that rewritten code adds.
RUNTIME_NAME = "_fastrom_"  # a builtin of the sandbox
RESULT = "_result_"
RETURNED = "_returned_"
UNMERGED = "_fastrom_block"  # the prefix of those that hold blocks, loops and their items

SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
CHOICES = (ast.IfExp, ast.BoolOp, ast.Assert)  # These branch without an `if` statement.
MUTATING_METHODS = {"append", "extend", "insert", "pop", "remove", "clear", "update", "setdefault"}


def rewritten(code: CodeType, names: dict[str, Any]) -> CodeType:
    """A function's rewritten code, or the same if that cannot be made. `names` are its globals."""
    tree = definition(code, names)
    if tree is None:
        return code
    try:
        tree.body = [_ExpressionRewriter().visit(statement) for statement in tree.body]
        new = _compile_like(code, _StatementRewriter().function(tree))
    except SyntaxError:
        return code
    return new if set(new.co_freevars) <= set(code.co_freevars) else code


def _compile_like(original: CodeType, function: ast.FunctionDef) -> CodeType:
    """Compile a definition without its decorators, in surroundings like those of `original`."""
    function.decorator_list = []
    # The class gives private names their prefix, and the outer function the free variables.
    # The prefix drops leading underscores, which keep the class from hiding the real one.
    free = ", ".join(name for name in original.co_freevars if name != "__class__")
    module: Any = ast.parse(f"def outer({free}):\n class ___{_class_around(original)}: pass")
    module.body[0].body[0].body = [function]
    ast.fix_missing_locations(module)
    flags = original.co_flags & FUTURE_FLAGS
    code = compile(module, original.co_filename, "exec", flags, dont_inherit=True)
    for _ in range(3):  # down to `outer`, the class, and the function
        code = [constant for constant in code.co_consts if isinstance(constant, CodeType)][-1]
    return code


def _class_around(code: CodeType) -> str:
    """The name of the innermost class in which the code stands, or an empty string."""
    pairs = itertools.pairwise(code.co_qualname.split("."))
    classes = [name for name, inner in pairs if "<locals>" not in (name, inner)]
    return classes[-1] if classes else ""


class _ExpressionRewriter(ast.NodeTransformer):
    """The first pass, over expressions.

    It sends writes to objects through the journal, makes branch blocks where statements cannot
    stand, and spares reports and messages from being traced.
    """

    def generic_visit(self, node: Any) -> Any:
        """Rewrite `a.b = c`, `a[b] = c`, `a.append(c)`, lambdas and comprehensions."""
        node = super().generic_visit(node)
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            node.value = _runtime_call("assigning(PART)", node.value)
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in MUTATING_METHODS:
            method: Any = node.func
            method.value = _runtime_call("mutating(PART)", method.value)
        field = "body" if isinstance(node, ast.Lambda) else "elt"
        expression = getattr(node, field, None)
        if expression and _contains([expression], *CHOICES):
            setattr(node, field, _runtime_call("over_all_paths(lambda: PART)", expression))
        return node

    def visit_Expr(self, node: ast.Expr) -> Any:
        if not may_be_report(node):
            return self.generic_visit(node)
        # The name alone does not show that it is a report, so the run decides.
        call: Any = node.value
        function = copy.deepcopy(call.func)
        template = f"{RUNTIME_NAME}.is_report(FUNCTION) or CALL"
        return _statements(template, node, FUNCTION=function, CALL=self.visit(call))[0]

    def visit_Raise(self, node: ast.Raise) -> Any:
        if isinstance(node.exc, ast.Call):
            node.exc.args = [_spare_message(argument) for argument in node.exc.args]
        return self.generic_visit(node)

    def visit_Assert(self, node: ast.Assert) -> Any:
        node.msg = _spare_message(node.msg)
        return self.generic_visit(node)


def _spare_message(expression: Any) -> Any:
    """If the expression is a message, one that survives a refusal in it. Otherwise the same."""
    if is_message(expression):
        return _runtime_call("message(lambda: PART)", expression)
    return expression


class _StatementRewriter:
    """The second pass, which makes the branch blocks and turns jumps into flags.

    Its methods pass two things down. `flag` names the variable that is true while the innermost
    loop runs, if that loop needs one. `makes_blocks` says whether a statement that branches gets a
    block of its own, or leaves its branches to the block around it.
    """

    def __init__(self) -> None:
        self.numbers = itertools.count()  # for the names of blocks and loops

    def function(self, node: ast.FunctionDef) -> ast.FunctionDef:
        """Make a function's body one block, with one `return` after it. Generators stay as is."""
        if _contains(node.body, ast.Yield, ast.YieldFrom):
            return node
        declarations = [
            each for each in _walk(node.body) if isinstance(each, ast.Global | ast.Nonlocal)
        ]
        declared = {name for declaration in declarations for name in declaration.names}
        body = self._body(node.body, flag=None)
        # Only these variables outlive the call.
        names = (RESULT, *sorted(declared & set(_assigned(body))))
        body = [*_statements(f"{RETURNED} = False", node), *body]
        node.body = [
            *declarations,
            *_statements(f"{RESULT} = {RUNTIME_NAME}.ABSENT", node),
            *self._branch_block(body, node, names=names),
            *_statements(f"return None if {RESULT} is {RUNTIME_NAME}.ABSENT else {RESULT}", node),
        ]
        return node

    def _branch_block(
        self,
        body: list[ast.stmt],
        at: Any,
        *,
        loop: str | None = None,
        names: tuple[str, ...] | None = None,
    ) -> list[ast.stmt]:
        """The statements that run `body` as a branch block.

        `loop` names the `Loop` of which it is a round. It merges `names`, or all that it assigns.
        """
        block = f"{UNMERGED}{next(self.numbers)}"
        if names is None:
            names = _assigned(body)
        template = (
            f"{block} = {RUNTIME_NAME}.BranchBlock({names!r}, {loop})\n"
            f"while {block}.next_path():\n"
            "    RESET\n"
            f"    with {block}: BODY\n"
            "MERGE"
        )
        return _statements(
            template,
            at,
            BODY=body,
            RESET=_assigning_values(block, names, at),
            MERGE=_assigning_values(block, names, at),
        )

    def _body(
        self, nodes: list[ast.stmt], flag: str | None, makes_blocks: bool = True
    ) -> list[ast.stmt]:
        """Rewrite a list of statements."""
        return [new for node in nodes for new in self._statement(node, flag, makes_blocks)]

    def _statement(self, node: Any, flag: str | None, makes_blocks: bool) -> list[ast.stmt]:
        """Rewrite one statement. Each jump ends the innermost block with `continue`."""
        match node:
            case ast.Global() | ast.Nonlocal():  # These have moved to the top of the function.
                return [ast.copy_location(ast.Pass(), node)]
            case ast.AnnAssign(value=value, target=target):
                unannotated = ast.Assign([target], value) if value else ast.Pass()
                return [ast.copy_location(unannotated, node)]
            case ast.FunctionDef():
                return [self.function(node)]
            case ast.Return(value):
                template = f"{RESULT} = VALUE\n{RETURNED} = True\n{_leaving(flag)}"
                return _statements(template, node, VALUE=value or ast.Constant(None))
            case ast.Break():
                return _statements(_leaving(flag), node)
            case ast.For() if not _jumps_out(node.body, ast.Break):
                return self._fixed_loop(node, flag, makes_blocks)
            case ast.For() | ast.While():
                return self._flagged_loop(node, flag)
            case ast.If() | ast.With() | ast.Try() | ast.Match():
                return self._compound(node, flag, makes_blocks)
        if makes_blocks and _contains([node], *CHOICES):
            return self._branch_block([node], node)
        return [node]

    def _compound(self, node: Any, flag: str | None, makes_blocks: bool) -> list[ast.stmt]:
        """Rewrite an `if`, `with`, `try` or `match`. An `if` that no jump leaves is a block."""
        is_block = (
            makes_blocks
            and isinstance(node, ast.If)
            and not _jumps_out([node], ast.Break, ast.Continue)
        )
        makes_inner_blocks = makes_blocks and not is_block and not isinstance(node, ast.Try)
        for clause in (node, *getattr(node, "handlers", ()), *getattr(node, "cases", ())):
            for field in {"body", "orelse", "finalbody"} & set(clause._fields):
                body = self._body(getattr(clause, field), flag, makes_inner_blocks)
                setattr(clause, field, body)
        return self._branch_block([node], node) if is_block else [node]

    def _fixed_loop(
        self, node: ast.For, outer_flag: str | None, makes_blocks: bool
    ) -> list[ast.stmt]:
        """Rewrite a `for` that takes all its items. If its body may branch, that is a block."""
        may_branch = _contains(node.body, ast.If, ast.While, *CHOICES)
        node.body = self._body(node.body, flag=None)
        if may_branch:
            node.body = self._branch_block(node.body, node)
        node.orelse = self._body(node.orelse, outer_flag, makes_blocks)
        return [node]

    def _flagged_loop(self, node: Any, outer_flag: str | None) -> list[ast.stmt]:
        """Rewrite a loop that the state may end, as a `Loop` whose rounds run under a flag."""
        number = next(self.numbers)
        loop = f"{UNMERGED}{number}"
        item = f"{UNMERGED}_item{number}"
        flag = f"_running{number}"
        if isinstance(node, ast.While):
            if node.orelse:
                raise SyntaxError("while with else is left as it is")
            head = _statements(f"if not TEST: {_leaving(flag)}", node, TEST=node.test)
            items = ast.Constant(None)
            only_counts = True
        else:
            head = [ast.copy_location(ast.Assign([node.target], ast.Name(item, ast.Load())), node)]
            items = node.iter
            only_counts = _used_in_indices(node.body).isdisjoint(_assigned([node.target]))

        # These look at the body before it is rewritten, which changes it in place.
        returns = _contains(node.body, ast.Return)
        must_end = _contains(node.orelse, ast.Raise) or (returns and only_counts)
        written = _written_by_index(node.body)

        body = _statements(f"if {flag}: BODY", node, BODY=[*head, *self._body(node.body, flag)])
        names = tuple(sorted({*_assigned(body), *written}))
        options = f"only_counts={only_counts}, must_end={must_end}"
        template = (
            f"{flag} = True\n"
            f"{loop} = {RUNTIME_NAME}.Loop(ITEMS, {flag!r}, {names!r}, {options})\n"
            f"for {item} in {loop}:\n"
            "    ROUND\n"
            f"    {loop}.end_round()\n"
            "    UPDATE\n"
        )
        if returns:
            template += f"if {RETURNED}: {_leaving(outer_flag)}\n"
        if node.orelse:
            template += f"if {flag}: OTHERWISE"
        return _statements(
            template,
            node,
            ITEMS=items,
            ROUND=self._branch_block(body, node, loop=loop),
            UPDATE=_assigning_values(loop, _assigned(body), node),
            OTHERWISE=self._body(node.orelse, outer_flag, makes_blocks=False),
        )


def _statements(template: str, at: Any, **parts: Any) -> list[ast.stmt]:
    """Parse a template, in which a name in capitals stands for one of `parts`.

    A part is an expression or a list of statements. The new nodes get the line of the node `at`.
    """

    class Filling(ast.NodeTransformer):
        """Puts each part in the place of its name."""

        def visit_Expr(self, node: ast.Expr) -> Any:
            name = getattr(node.value, "id", None)
            if name in parts:
                return parts[name] or ast.Pass()
            return self.generic_visit(node)

        def visit_Name(self, node: ast.Name) -> Any:
            return parts.get(node.id, node)

    tree = ast.parse(template)
    for node in ast.walk(tree):
        ast.copy_location(node, at)
    return Filling().visit(tree).body


def _runtime_call(call: str, part: ast.expr) -> ast.expr:
    """The expression that calls a member of the runtime. PART in `call` stands for `part`."""
    statement: Any = _statements(f"{RUNTIME_NAME}.{call}", part, PART=part)[0]
    return statement.value


def _leaving(flag: str | None) -> str:
    """The line of source that ends the innermost block, and the loop with this flag if any."""
    return f"{flag} = False; continue" if flag else "continue"


def _assigning_values(owner: str, names: tuple[str, ...], at: Any) -> list[ast.stmt]:
    """Statements that assign those of `names` which are in the `values` of a block or a loop."""
    lines = "".join(
        f" if {name!r} in {owner}.values: {name} = {owner}.values[{name!r}]\n" for name in names
    )
    return _statements(f"if {owner}.values:\n{lines} pass", at)


def _walk(nodes: list[Any], stop: tuple[type, ...] = SCOPES) -> Iterator[Any]:
    """These nodes and all below them, except what is inside a node of a type in `stop`."""
    for node in nodes:
        yield node
        if not isinstance(node, stop):
            yield from _walk(list(ast.iter_child_nodes(node)), stop)


def _contains(nodes: list[Any], *kinds: type, stop: tuple[type, ...] = SCOPES) -> bool:
    return any(isinstance(node, kinds) for node in _walk(nodes, stop))


def _jumps_out(nodes: list[Any], *jumps: type) -> bool:
    """Whether the statements hold a `return`, or one of `jumps` outside any loop of their own."""
    if _contains(nodes, ast.Return):
        return True
    return _contains(nodes, *jumps, stop=(*SCOPES, ast.For, ast.While))


def _assigned(nodes: list[Any]) -> tuple[str, ...]:
    """The sorted names of the variables that the statements assign, and that need merging."""
    names = {
        node.id
        for node in _walk(nodes, SCOPES + COMPREHENSIONS)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    return tuple(sorted(name for name in names if not name.startswith(UNMERGED)))


def _used_in_indices(nodes: list[Any]) -> set[str]:
    """The names that stand inside the brackets of a subscript."""
    indices = [node.slice for node in _walk(nodes) if isinstance(node, ast.Subscript)]
    return {node.id for node in _walk(indices) if isinstance(node, ast.Name)}


def _written_by_index(nodes: list[Any]) -> set[str]:
    """The names `a` in all `a[i] = b`, which the first pass has made `assigning(a)[i] = b`."""
    names = set()
    for node in _walk(nodes):
        if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Store):
            proxy_call: Any = node.value
            target = proxy_call.args[0]
            if isinstance(target, ast.Name):
                names.add(target.id)
    return names
