"""The ``graph`` backend: a function recorded once, simplified, and replayed without its Python.

::

    graph = record(lambda x: [x.exp().sum()], [torch.zeros(3)])
    (total,) = graph(torch.ones(3))
"""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves

from .recorder import Function, Unrecordable, trace
from .simplify import simplify, value

__all__ = ["Graph", "Unrecordable", "record"]

_BINDINGS = (torch._C._VariableFunctions, torch._C.TensorBase, torch._C._nn)


class Graph:
    """A replay. It takes tensors of the recorded shapes and types, and tracks no gradients."""

    def __init__(self, nodes: fx.Graph, captured: list[Tensor]) -> None:
        self.nodes = nodes
        self.seconds = sum(map(_seconds, nodes.nodes))  # a rough cost that is the same every time
        self._replay = _generate(nodes)
        self._captured = [(x, x._version) for x in captured if not x.is_inference()]
        for node in nodes.nodes:
            if node.op != "get_attr":
                node.meta.clear()

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        with torch._C._AutoDispatchBelowADInplaceOrView():
            return list(self._replay(*inputs))

    def stale(self) -> bool:
        """Tell whether a tensor that was folded into the graph has since been changed in place."""
        return any(x._version != version for x, version in self._captured)


def record(fn: Function, inputs: Sequence[Tensor], *, checked: int | None = None) -> Graph:
    """Record ``fn(*inputs)``, which returns a list of tensors and may call vmap and autograd.

    Everything that ``fn`` reaches other than through its inputs becomes a constant. Raises
    `Unrecordable` if ``fn`` draws random numbers, writes to a tensor that it did not make, or lets
    Python or a shape depend on the values of its inputs. The first ``checked`` results (by
    default all) are compared with those of the simplified graph.
    """
    recording = trace(fn, inputs)
    with torch.no_grad():
        try:
            nodes = simplify(recording.graph)
        except (RuntimeError, TypeError, IndexError) as error:
            raise Unrecordable(f"its graph cannot be simplified ({error})") from error
        before, after = (_outputs(graph) for graph in (recording.graph, nodes))
        if not all(map(agree, before[:checked], after)):
            raise Unrecordable("simplifying its graph changed the result")
        return Graph(nodes, [x for x in recording.captured if x.numel()])


def agree(a: Tensor, b: Tensor, slack: float = 0.0) -> bool:
    """Tell whether two results of one computation differ by no more than rounding explains.

    Rounding is judged against the largest entry; ``slack`` is a further absolute allowance.
    """
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if not a.is_floating_point() or not a.numel():
        return torch.equal(a, b)
    size = float(a.detach().nan_to_num(0.0, 0.0, 0.0).abs().max())
    tolerance = torch.finfo(a.dtype).eps ** 0.5 * (size + 1.0) + slack
    return torch.allclose(a, b, rtol=0.0, atol=tolerance, equal_nan=True)


def _outputs(graph: fx.Graph) -> list[Tensor]:
    outputs: Any = graph.output_node().args[0]
    return [value(node) for node in outputs]


def _seconds(node: fx.Node) -> float:
    if node.op != "call_function":
        return 0.0
    made = value(node)
    fills_memory = isinstance(made, Tensor) and not getattr(node.target, "is_view", False)
    return 2e-6 + (4e-10 * made.numel() if fills_memory else 0.0)


def _fastest(node: fx.Node) -> Any:
    """Return torch's direct binding for the node's operator if it gives the recorded result.

    The bindings cost about half as much to call as ``torch.ops``.
    """
    op: Any = node.target
    if op is operator.getitem or op.namespace != "aten":
        return op
    args, kwargs = fx.node.map_arg((node.args, node.kwargs), value)
    expected = tree_leaves(value(node))
    for home in _BINDINGS:
        binding = getattr(home, op.overloadpacket.__name__, None)
        if binding is None:
            continue
        try:
            result = tree_leaves(binding(*args, **kwargs))
        except (TypeError, RuntimeError):
            continue
        if len(result) == len(expected) and all(map(_identical, result, expected)):
            return binding
    return op._op


def _identical(a: Any, b: Any) -> bool:
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return False
    return a.dtype == b.dtype and torch.equal(a, b)


def _generate(graph: fx.Graph) -> Function:
    """Turn the graph into one straight-line Python function."""
    scope: dict[str, Any] = {}

    def show(item: Any) -> str:
        if isinstance(item, fx.Node):
            return item.name
        if isinstance(item, list | tuple) and any(isinstance(x, fx.Node) for x in item):
            return f"[{', '.join(map(show, item))}]"
        scope[name := f"_{len(scope)}"] = list(item) if isinstance(item, list) else item
        return name

    last_user = {used: node for node in graph.nodes for used in node.all_input_nodes}
    inputs = [node.name for node in graph.nodes if node.op == "placeholder"]
    lines = [f"def replay({', '.join(inputs)}):"]
    for node in graph.nodes:
        if node.op == "get_attr":
            scope[node.name] = value(node)
        elif node.op == "call_function":
            parts = [*map(show, node.args), *(f"{k}={show(v)}" for k, v in node.kwargs.items())]
            lines.append(f"{node.name} = {show(_fastest(node))}({', '.join(parts)})")
            done = [x for x in node.all_input_nodes if last_user[x] is node and x.op != "get_attr"]
            lines += [f"del {x.name}" for x in done]
        elif node.op == "output":
            lines.append(f"return {show(node.args[0])}")
    exec("\n    ".join(lines), scope)
    replay: Function = scope["replay"]
    return replay
