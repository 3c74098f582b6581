"""Rewrites a small recorded graph as straight-line C, one statement for each scalar.

A tensor becomes a tensor of expression numbers. Operations that only move entries about are run
by torch on those numbers, so indexing, stacking and broadcasting need no code here.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx

from ..tracing import Unrecordable

MAX_EXPRESSIONS = 6000  # beyond this, compiling takes seconds and torch's own kernels catch up

_MOVES = frozenset(
    """alias as_strided as_strided_scatter cat clone constant_pad_nd diag_embed diagonal
    diagonal_backward diagonal_scatter expand flip gather index index_select permute repeat reshape
    roll select select_backward select_scatter slice slice_backward slice_scatter split
    split_with_sizes squeeze stack t transpose tril triu unbind unsqueeze view""".split()  # noqa: SIM905
)
_FUNCTIONS = """acos asin atan ceil cos cosh erf erfc exp exp2 expm1 floor log log10 log1p log2 sin
    sinh sqrt tan tanh trunc"""
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "gt": ">"}
_OPERATORS |= {"ge": ">=", "eq": "==", "ne": "!=", "logical_and": "&&", "logical_or": "||"}
_MAX = "({0} != {0} || {0} > {1}) ? {0} : {1}"  # a NaN on either side comes through
_MIN = "({0} != {0} || {0} < {1}) ? {0} : {1}"
_MOD = "FN(fmod)({0}, {1})"
# By name and number of arguments: the C expression for one entry.
_TEMPLATES = {
    **{(name, 1): f"FN({name})({{0}})" for name in _FUNCTIONS.split()},
    **{(name, 2): f"{{0}} {symbol} {{1}}" for name, symbol in _OPERATORS.items()},
    ("abs", 1): "FN(fabs)({0})",
    ("atan2", 2): "FN(atan2)({0}, {1})",
    ("bitwise_and", 2): "{0} && {1}",
    ("bitwise_not", 1): "!{0}",
    ("bitwise_or", 2): "{0} || {1}",
    ("clamp_max", 2): _MIN,
    ("clamp_min", 2): _MAX,
    ("isnan", 1): "{0} != {0}",
    ("logical_not", 1): "!{0}",
    ("masked_fill", 3): "{1} ? {2} : {0}",
    ("maximum", 2): _MAX,
    ("minimum", 2): _MIN,
    ("neg", 1): "-{0}",
    ("pow", 2): "FN(pow)({0}, {1})",
    ("reciprocal", 1): "1 / {0}",
    ("relu", 1): "{0} < 0 ? 0 : {0}",
    ("remainder", 2): f"{_MOD} != 0 && ({_MOD} < 0) != ({{1}} < 0) ? {_MOD} + {{1}} : {_MOD}",
    ("rsqrt", 1): "1 / FN(sqrt)({0})",
    ("rsub", 2): "{1} - {0}",
    ("sgn", 1): "({0} > 0) - ({0} < 0)",
    ("sign", 1): "({0} > 0) - ({0} < 0)",
    ("sigmoid", 1): "1 / (1 + FN(exp)(-{0}))",
    ("sigmoid_backward", 2): "{0} * (1 - {1}) * {1}",
    ("softplus", 1): "{0} > 20 ? {0} : FN(log1p)(FN(exp)({0}))",
    ("softplus_backward", 4): "{1} * {2} > {3} ? {0} : {0} / (1 + FN(exp)(-{1} * {2}))",
    ("tanh_backward", 2): "{0} * (1 - {1} * {1})",
    ("threshold_backward", 3): "{1} <= {2} ? 0 : {0}",
    ("where", 3): "{0} ? {1} : {2}",
}


def to_c(
    graph: fx.Graph, examples: Sequence[Tensor], names: Sequence[list[str]]
) -> tuple[str, list[str]]:
    """Return C declarations, and the variable that holds each entry of the graph's outputs.

    ``names[i]`` holds the C expression of each entry of input ``i``. Raises `Unrecordable` if the
    graph is too large or has an operation without a translation.
    """
    writer = _Writer()
    values: dict[fx.Node, Any] = {}
    numbers: dict[fx.Node, Any] = {}
    remaining = zip(examples, names, strict=True)
    for node in graph.nodes:
        if node.op == "placeholder":
            values[node], entries = next(remaining)
            numbers[node] = _shaped([writer.intern(x) for x in entries], values[node])
        elif node.op == "get_attr":
            values[node] = node.meta["value"]
            numbers[node] = writer.literals(values[node])
        elif node.op == "call_function":
            args, kwargs = fx.node.map_arg((node.args, node.kwargs), values.__getitem__)
            values[node] = node.target(*args, **kwargs)
            numbers[node] = writer.translate(node, numbers, values)
    outputs: Any = graph.output_node().args[0]
    results = [n for node in outputs for n in numbers[node].flatten().tolist()]
    lines = [f"const real v{n} = {text};" for text, n in writer.expressions.items()]
    return "\n".join(lines), [f"v{n}" for n in results]


def _shaped(numbers: list[int], like: Tensor) -> Tensor:
    return torch.tensor(numbers, dtype=torch.long).reshape(like.shape)


class _Writer:
    def __init__(self) -> None:
        self.expressions = {"0": 0}  # so that where torch fills with zeros, it fills with zeros

    def intern(self, text: str) -> int:
        if len(self.expressions) > MAX_EXPRESSIONS:
            raise Unrecordable(f"f has more than {MAX_EXPRESSIONS:,} scalar operations")
        return self.expressions.setdefault(text, len(self.expressions))

    def literal(self, number: float) -> int:
        if math.isfinite(number):
            return self.intern(float(number).hex()) if number else 0
        return self.intern(
            "NAN" if math.isnan(number) else f"{number > 0:d} ? INFINITY : -INFINITY"
        )

    def literals(self, held: Any) -> Any:
        if isinstance(held, list | tuple):
            return [self.literals(x) for x in held]
        if not isinstance(held, Tensor):
            return torch.tensor(self.literal(held))
        if held.numel() > MAX_EXPRESSIONS or held.is_complex():
            raise Unrecordable("f has a large or complex constant")
        return _shaped([self.literal(x) for x in held.flatten().tolist()], held)

    def apply(self, template: str, *operands: Any) -> Tensor:
        """Return the numbers of ``template`` filled in with each entry of the operands."""
        tensors = [x if isinstance(x, Tensor) else self.literals(x) for x in operands]
        tensors = torch.broadcast_tensors(*tensors)
        if tensors[0].numel() > 4 * MAX_EXPRESSIONS:
            raise Unrecordable("f works on large tensors")
        rows = zip(*(x.flatten().tolist() for x in tensors), strict=True)
        return _shaped([self._entry(template, row) for row in rows], tensors[0])

    def _entry(self, template: str, row: tuple[int, ...]) -> int:
        if template == _TEMPLATES["add", 2] and 0 in row:
            return max(row)
        return self.intern(template.format(*(f"v{n}" for n in row)))

    def total(self, terms: Tensor, dims: Sequence[int]) -> Tensor:
        for dim in sorted({d % terms.dim() for d in dims if terms.dim()}, reverse=True):
            parts, terms = terms.unbind(dim), terms.sum(dim) * 0
            for part in parts:
                terms = self.apply(_TEMPLATES["add", 2], terms, part)
        return terms

    def translate(self, node: Any, numbers: dict[fx.Node, Any], values: dict[fx.Node, Any]) -> Any:
        args, kwargs = fx.node.map_arg((node.args, node.kwargs), numbers.__getitem__)
        if node.target is operator.getitem:
            return args[0][args[1]]
        name, result = node.target.overloadpacket.__name__, values[node]
        found = None
        if name in _MOVES and node.target is not torch.ops.aten.view.dtype:
            found = self._move(node, name, args, kwargs, values)
        elif isinstance(result, Tensor) and (
            result.is_floating_point() or result.dtype is torch.bool
        ):
            found = self._compute(name, args, kwargs, result)
        if found is None:
            raise Unrecordable(f"f needs {name}, which has no translation to C")
        return found

    def _move(self, node: Any, name: str, args: Any, kwargs: Any, values: Any) -> Any:
        if name in ("index", "index_select", "gather"):
            positions: list[fx.Node] = []
            fx.node.map_arg(node.args[1:], positions.append)
            if any(x.op != "get_attr" for x in positions):
                return None
            args = (args[0], *fx.node.map_arg(node.args[1:], values.__getitem__))
        elif name == "constant_pad_nd" and len(args) > 2:
            args = (*args[:2], self.literal(args[2]))
        elif name.startswith("as_strided"):
            base = values[node.args[0]]
            if not base.is_contiguous() or base.storage_offset():
                return None
            args = (args[0].clone(memory_format=torch.contiguous_format), *args[1:])
        return node.target(*args, **kwargs)

    def _compute(self, name: str, args: Any, kwargs: Any, result: Tensor) -> Tensor | None:
        if name in ("_to_copy", "copy"):
            source = args[name == "copy"].expand(result.shape)
            return source if result.is_floating_point() else self.apply("{0} != 0", source)
        if result.dtype is torch.bool and name in ("add", "sum", "mean"):
            return None
        if name in ("sum", "mean") and not kwargs.get("dtype"):
            total = self.total(args[0], (args[1:] and args[1]) or range(args[0].dim()))
            if name == "mean":
                total = self.apply("{0} / {1}", total, args[0].numel() / max(result.numel(), 1))
            return total.reshape(result.shape)
        if name in ("add", "sub") and set(kwargs) == {"alpha"}:
            args, kwargs = (args[0], self.apply("{0} * {1}", args[1], kwargs["alpha"])), {}
        if kwargs:
            return None
        if name in ("mm", "bmm", "mv", "dot", "addmm", "addmv"):
            return self._product(name, args, result)
        if name == "linalg_vector_norm" and args[1:2] in ((), (2,)):
            dims = (args[2:] and args[2]) or range(args[0].dim())
            total = self.total(self.apply("{0} * {0}", args[0]), dims)
            return self.apply(_TEMPLATES["sqrt", 1], total).reshape(result.shape)
        if name == "clamp":
            bounded = args[0]
            for template, bound in zip((_MAX, _MIN), args[1:], strict=False):
                bounded = bounded if bound is None else self.apply(template, bounded, bound)
            return bounded
        if name == "pow" and not isinstance(args[1], Tensor) and args[1] in (1, 2, 3, 4):
            return self.apply(" * ".join(["{0}"] * int(args[1])), args[0])
        key = name, len(args)
        return self.apply(_TEMPLATES[key], *args) if key in _TEMPLATES else None

    def _product(self, name: str, args: Any, result: Tensor) -> Tensor:
        a, b = args[-2:]
        if b.dim() > 1:
            a, b = a.unsqueeze(-2), b.mT.unsqueeze(-3)
        total = self.total(self.apply("{0} * {1}", a, b), [-1]).reshape(result.shape)
        return self.apply(_TEMPLATES["add", 2], args[0], total) if name.startswith("add") else total
