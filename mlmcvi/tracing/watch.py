"""Notices when the Python state that a program can reach changes, which no recording can follow.

A guide that counts its calls may behave the same for hundreds of them before it changes, so
comparing results alone would miss it: a replay makes no calls.
"""

import functools
import random
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch

_DEPTH = 7
_ITEMS = 200  # of a longer container, only the length is watched
_SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_LIBRARIES = ("torch", "pyro", "numpy", "scipy", "pandas", "mlmcvi", "builtins", "logging")
_MODULE_INTERNALS = ("_pyro", "_forward", "_backward", "_state_dict", "_load_state")
_GUIDE_SCRATCH = {"plates", "trace", "upstream_values", "args_kwargs", "_outer_plates"}  # Pyro's

Reader = Callable[[], Any]


class Watch:
    """Remembers the closures, globals and attributes that ``roots`` can reach, and the modules."""

    def __init__(self, *roots: Any) -> None:
        self.modules: list[torch.nn.Module] = []
        self._links: list[tuple[str, Reader, Any]] = []
        self._contents: list[tuple[str, Reader, Any]] = []
        self._generators: list[tuple[str, Reader, Any]] = []
        seen: set[int] = set()
        level = [(getattr(root, "__name__", type(root).__name__), root) for root in roots]
        level += [("np.random", np.random.mtrand._rand), ("random", random._inst)]
        for _ in range(_DEPTH):
            below: list[tuple[str, Any]] = []
            for name, item in level:
                if not isinstance(item, _SCALARS) and id(item) not in seen:
                    seen.add(id(item))
                    below += self._visit(name, item)
            level = below

    def change(self, generators: bool = True) -> str | None:
        """Name something that has changed since, if anything has.

        Without the random number generators this takes microseconds.
        """
        try:
            for name, read, before in (self._generators if generators else []) + self._contents:
                if read() != before:
                    return name
            for name, read, before in self._links:
                now = read()
                if now is not before and not (isinstance(now, _SCALARS) and _equal(now, before)):
                    return name
        except (LookupError, ValueError):  # deleted
            return name
        return None

    def is_generator(self, name: str) -> bool:
        return any(name == known for known, _, _ in self._generators)

    def _visit(self, name: str, item: Any) -> list[tuple[str, Any]]:
        if isinstance(item, _GENERATORS):
            self._generators.append((name, lambda: _position(item), _position(item)))
            return []
        if isinstance(item, torch.nn.Module):
            self.modules.append(item)
        if content := _content(item):
            self._contents.append((name, content, content()))
        children = [(f"{name}.{key}", read, read()) for key, read in _links(item)]
        self._links += children
        return [(path, child) for path, _, child in children]


def _equal(now: Any, before: Any) -> bool:
    return type(now) is type(before) and bool(now == before)


def _position(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return hash(generator.getstate())
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    legacy = isinstance(generator, np.random.RandomState)
    state = generator.get_state(legacy=False) if legacy else generator.bit_generator.state
    parts = [*state["state"].values(), *(v for k, v in state.items() if k != "state")]
    return [x.tobytes() if isinstance(x, np.ndarray) else x for x in parts]


def _content(item: Any) -> Reader | None:
    if isinstance(item, torch.Tensor) and not (item.requires_grad or item.is_inference()):
        return lambda: item._version
    if isinstance(item, np.ndarray):
        return lambda: item.flat[:_ITEMS].tobytes()
    if isinstance(item, list | dict | set):
        return item.__len__
    if isinstance(item, Iterator) and type(item).__module__ == "itertools":
        return item.__repr__
    return None


def _from_library(item: Any) -> bool:
    return (getattr(item, "__module__", None) or "").split(".")[0] in _LIBRARIES


def _entries(holder: Any, keys: Iterable[Any]) -> list[tuple[Any, Reader]]:
    return [(key, functools.partial(holder.__getitem__, key)) for key in keys]


def _attributes(item: Any, *names: str) -> list[tuple[Any, Reader]]:
    return [(name.strip("_"), functools.partial(getattr, item, name)) for name in names]


def _links(item: Any) -> list[tuple[Any, Reader]]:
    if isinstance(item, dict | list | tuple):
        keys: Iterable[Any] = item if isinstance(item, dict) else range(len(item))
        return _entries(item, keys) if len(item) <= _ITEMS else []
    if isinstance(item, functools.partial):
        return _attributes(item, "func", "args", "keywords")
    if isinstance(item, types.MethodType):
        return _attributes(item, "__self__", "__func__")
    if isinstance(item, types.FunctionType):
        return _function_links(item)
    if isinstance(item, types.ModuleType | torch.Tensor) or not hasattr(item, "__dict__"):
        return []
    own = vars(item)
    if isinstance(item, type):
        return [] if _from_library(item) else _entries(own, (k for k in own if k != "__dict__"))
    if isinstance(item, torch.nn.Module):
        keys = [k for k in own if not k.startswith(_MODULE_INTERNALS) and k not in _GUIDE_SCRATCH]
    elif _from_library(type(item)):  # a handler, say: only what it wraps holds the user's state
        keys = [key for key in own if callable(own[key]) or key in ("scale", "mask")]
    else:
        keys = list(own)
    return _entries(own, keys) + _attributes(item, "__class__")


def _function_links(fn: types.FunctionType) -> list[tuple[Any, Reader]]:
    found = _entries(vars(fn), vars(fn)) + _attributes(fn, "__defaults__")
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        if cell != types.CellType():  # an empty cell is a variable that is not yet assigned
            found.append((name, functools.partial(getattr, cell, "cell_contents")))
    if not _from_library(fn):
        codes = [fn.__code__]
        for code in codes:
            codes += [c for c in code.co_consts if isinstance(c, types.CodeType)]
            found += _entries(fn.__globals__, (n for n in code.co_names if n in fn.__globals__))
    return found
