"""Notices Python state that a program changes as it runs, which no recording can follow.

A guide that counts its calls behaves the same for hundreds of them before it changes, so comparing
results alone would miss it: a replay makes no calls. Compare `fingerprint` before and after a run.
"""

import functools
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

_DEPTH = 6
_ITEMS = 200  # of a longer container, only the length is watched
_SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic)
_LIBRARIES = ("torch", "pyro", "numpy", "scipy", "pandas", "mlmcvi", "builtins", "logging")


def fingerprint(*roots: Any) -> dict[str, Any]:
    """Map a name for each piece of mutable state that ``roots`` can reach to its current value."""
    found: dict[str, Any] = {
        "np.random": _numpy_position(np.random.get_state(legacy=False)),
        "random": hash(random.getstate()),
    }
    seen: set[int] = set()
    level = [(getattr(root, "__name__", type(root).__name__), root) for root in roots]
    for _ in range(_DEPTH):
        below: list[tuple[str, Any]] = []
        for name, item in level:
            if isinstance(item, _SCALARS):
                found[name] = repr(item)
            elif id(item) not in seen:
                seen.add(id(item))
                found[name] = _summary(item)
                below += [(f"{name}.{key}", child) for key, child in _children(item)]
        level = below
    return found


def first_change(before: dict[str, Any], after: dict[str, Any]) -> str | None:
    """Return the name of a piece of state that differs between two fingerprints, if any does."""
    return next((name for name in before if before[name] != after.get(name, before[name])), None)


def _numpy_position(state: Any) -> str:
    return repr({k: v[:4] if k == "key" else v for k, v in state["state"].items()})


def _summary(item: Any) -> Any:
    if isinstance(item, torch.Tensor):
        return None if item.requires_grad or item.is_inference() else (id(item), item._version)
    if isinstance(item, np.ndarray):
        return hash(item.flat[:_ITEMS].tobytes())
    if isinstance(item, np.random.Generator):
        return _numpy_position(item.bit_generator.state)
    if isinstance(item, np.random.RandomState):
        return _numpy_position(item.get_state(legacy=False))
    if isinstance(item, random.Random):
        return hash(item.getstate())
    if isinstance(item, list | dict | set):
        return len(item)
    if isinstance(item, Iterator) and type(item).__module__ == "itertools":
        return repr(item)
    return None


def _from_library(item: Any) -> bool:
    return (getattr(item, "__module__", None) or "").split(".")[0] in _LIBRARIES


def _children(item: Any) -> list[tuple[Any, Any]]:
    if isinstance(item, dict):
        return list(item.items()) if len(item) <= _ITEMS else []
    if isinstance(item, list | tuple):
        return list(enumerate(item)) if len(item) <= _ITEMS else []
    if isinstance(item, functools.partial):
        return [("func", item.func), ("args", item.args), ("keywords", item.keywords)]
    if isinstance(item, types.MethodType):
        return [("self", item.__self__), (item.__name__, item.__func__)]
    if isinstance(item, types.FunctionType):
        return _reachable_from_function(item)
    if isinstance(item, types.ModuleType) or not hasattr(item, "__dict__"):
        return []
    if isinstance(item, type):
        return [] if _from_library(item) else list(vars(item).items())
    if isinstance(item, torch.nn.Module):
        own = [(k, v) for k, v in vars(item).items() if not k.startswith(("_pyro", "_plates"))]
        return [*own, ("class", type(item))]
    if _from_library(type(item)):  # a handler, say: only what it wraps can hold the user's state
        return [(k, v) for k, v in vars(item).items() if callable(v)]
    return [*vars(item).items(), ("class", type(item))]


def _reachable_from_function(fn: types.FunctionType) -> list[tuple[Any, Any]]:
    found: list[tuple[Any, Any]] = [*vars(fn).items(), ("defaults", fn.__defaults__)]
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        try:
            found.append((name, cell.cell_contents))
        except ValueError:  # not yet assigned
            continue
    if not _from_library(fn):
        codes = [fn.__code__]
        for code in codes:
            codes += [c for c in code.co_consts if isinstance(c, types.CodeType)]
            found += [(n, fn.__globals__[n]) for n in code.co_names if n in fn.__globals__]
    return found
