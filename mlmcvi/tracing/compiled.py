"""The ``compiled`` backend: a recorded graph turned into machine code by Inductor."""

import ast
import contextlib
import functools
import inspect
import os
import re
import shutil
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx

from ..errors import brief
from .graph import Compared, Graph, agree, agree_exactly
from .recorder import Function
from .simplify import value

aten = torch.ops.aten

_SCRATCH_BYTES = 2**26

# Giles (2010), "Approximating the erfinv function": single precision, highest power first.
_CENTRE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087)
_CENTRE_END = (-0.00125372503, -0.00417768164, 0.246640727, 1.50140941)
_TAIL = (-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773)
_TAIL_END = (-0.0076224613, 0.00943887047, 1.00167406, 2.83297682)


class Uncompilable(Exception):
    """The graph cannot be compiled on this machine; the message says why."""


def missing_compiler() -> str | None:
    """Return why nothing can be compiled here, or None if a C++ compiler is on the path."""
    names = [os.environ["CXX"]] if "CXX" in os.environ else ["g++", "clang++", "cl"]
    if any(map(shutil.which, names)):
        return None
    return f"no C++ compiler was found (looked for {', '.join(names)}; set CXX to name one)"


def compile_graph(graph: Graph, inputs: Sequence[Tensor], *, compared: Compared = list) -> Function:
    """Return a function that does what ``graph`` does to contiguous tensors like ``inputs``."""
    if reason := missing_compiler():
        raise Uncompilable(reason)
    examples = [
        x.detach().clone(memory_format=torch.contiguous_format) for x in (*inputs, *graph.live)
    ]
    module, constants = _lift_constants(graph.nodes)
    devices = [x.device for x in examples if x.is_cuda][:1]
    try:
        with torch.no_grad(), warnings.catch_warnings(), torch.random.fork_rng(devices):
            warnings.simplefilter("ignore")
            kernel = _inductor(module, [*examples, *constants])
            result = kernel([*examples, *constants])
            with contextlib.suppress(Exception):  # another release may write its wrapper otherwise
                leaner = _keep_scratch(kernel, [*examples, *constants])
                twice = [leaner([*examples, *constants]) for _ in range(2)]
                if all(all(map(agree_exactly, result, outputs)) for outputs in twice):
                    kernel = leaner
    except Exception as error:  # a missing header, a read-only cache, an unsupported operator
        raise Uncompilable(f"Inductor failed ({brief(error)})") from error
    if not all(map(agree, compared(graph(*inputs)), compared(result))):
        raise Uncompilable("the compiled code gave another result than the graph")
    if graph.live:
        return lambda *tensors: kernel([*tensors, *map(Tensor.contiguous, graph.live), *constants])
    return lambda *tensors: kernel([*tensors, *constants])


def _inductor(module: fx.GraphModule, examples: list[Tensor]) -> Any:
    """Compile below AOTAutograd, whose wrappers would cost as much as a small model's step."""
    from torch._guards import TracingContext, detect_fake_mode, tracing
    from torch._inductor import config
    from torch._inductor.compile_fx import compile_fx_inner
    from torch._inductor.decomposition import select_decomp_table
    from torch._inductor.virtualized import V
    from torch.fx.experimental.proxy_tensor import make_fx

    table = {**select_decomp_table(), aten.erfinv.default: _erfinv}
    lowered = make_fx(module, decomposition_table=table, tracing_mode="fake")(*examples)
    lowered.graph.eliminate_dead_code()
    lowered.recompile()
    fakes = [node.meta["val"] for node in lowered.graph.nodes if node.op == "placeholder"]
    mode = detect_fake_mode(fakes)
    output: Any = lowered.graph.output_node()
    output.meta["user_visible_output_idxs"] = list(range(len(output.args[0])))
    output.meta["original_output_strides"] = [x.meta["val"].stride() for x in output.args[0]]
    options = {"size_asserts": False, "compile_threads": 1, "alignment_asserts": False}
    options["cpp.vec_isa_ok"] = True  # skips seconds of trial builds; the real one is checked
    with config.patch(options), V.set_fake_mode(mode), tracing(TracingContext(mode)):
        compiled: Any = compile_fx_inner(lowered, fakes, is_inference=True)
    return compiled.current_callable


def _keep_scratch(kernel: Any, examples: list[Tensor]) -> Any:
    """Make the kernel's temporary buffers once; that is a third of a small model's step.

    Inductor's wrapper is straight-line Python that names each buffer once. Lines that only make or
    view a buffer which is not returned are run now, and taken out of it.
    """
    function: Any = ast.parse(textwrap.dedent(inspect.getsource(kernel))).body[0]
    if not all(
        isinstance(x, ast.Assign | ast.Expr | ast.Delete | ast.Return) for x in function.body
    ):
        return kernel
    roots: dict[str, str] = {}
    for name, source in filter(None, map(_buffer_made, function.body)):
        if source is None or source in roots:
            roots[name] = roots[source] if source else name
    returned = {roots.get(x.id) for x in ast.walk(function.body[-1]) if isinstance(x, ast.Name)}
    kept = {name for name, root in roots.items() if root not in returned}
    once = [line for line in function.body if (_buffer_made(line) or [None])[0] in kept]
    function.body = [x for x in function.body if x not in once and not isinstance(x, ast.Delete)]
    scope = dict(kernel.__globals__)
    exec(compile(ast.Module([*once, function], []), "<kernel>", "exec"), scope)
    call = functools.partial(scope[function.name], kernel.__self__)
    storages = {x.data_ptr(): x.nbytes() for x in (scope[name].untyped_storage() for name in kept)}
    escapes = any(x.untyped_storage().data_ptr() in storages for x in call(list(examples)))
    return kernel if escapes or sum(storages.values()) > _SCRATCH_BYTES else call


def _buffer_made(line: Any) -> tuple[str, str | None] | None:
    """Return the buffer that a line makes or views, and the one that it is a view of."""
    pattern = r"(buf\d+) = (?:empty_strided_cpu\(.*|(?:reinterpret_tensor\()?(buf\d+)(?:, .*)?)"
    match = re.fullmatch(pattern, ast.unparse(line))
    return (match[1], match[2]) if match else None


def _erfinv(x: Tensor) -> Any:
    """Inductor's own erfinv handles one number at a time, and would be most of a step."""
    if x.dtype != torch.float32:
        return NotImplemented
    w = -torch.log((1 - x) * (1 + x))
    centre = _polynomial(_CENTRE + _CENTRE_END, w - 2.5)
    tail = _polynomial(_TAIL + _TAIL_END, w.sqrt() - 3)
    return torch.where(w < 5, centre, tail) * x


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _lift_constants(nodes: fx.Graph) -> tuple[fx.GraphModule, list[Tensor]]:
    """Make uniform constants literals and the rest inputs, so that other data reuse the code."""
    graph = fx.Graph()
    new = {n: graph.placeholder(n.name) for n in nodes.nodes if n.op == "placeholder"}
    constants = []
    held = {n: value(n) for n in nodes.nodes if n.op == "get_attr"}
    uniform = {n for n, x in held.items() if x.numel() == 1 or (x.numel() and not any(x.stride()))}
    for node in held:
        if node not in uniform:
            new[node] = graph.placeholder(node.name)
            constants.append(held[node])
    for node in nodes.nodes:
        if node in uniform:
            x = held[node]
            fill = (list(x.shape), x[(0,) * x.dim()].item())
            like = {"dtype": x.dtype, "device": x.device}
            new[node] = graph.call_function(aten.full.default, fill, like)
        elif node not in new:
            new[node] = graph.node_copy(node, new.__getitem__)
    return fx.GraphModule(torch.nn.Module(), graph), constants
