"""From the command's arguments to a model and the arguments to call it with."""

import ast
import inspect
import pkgutil
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample

from ..predictive import Arguments
from .binding import Binding
from .errors import UsageError
from .labels import labels_for
from .options import TABLE_MODELS
from .table import MissingCells, Table

# These keep their paper's priors, which suit data of unit scale only.
_UNIT_SCALE = ("hierarchical_regression", "neural_network")
_TABLE_OPTIONS = (
    "target",
    "features",
    "ignore",
    "group",
    "bind",
    "decimal",
    "encoding",
    "sheet",
    "drop_missing",
    "no_totals",
    "standardize",
)


@dataclass
class Job:
    """A model, its arguments, and the ``coords`` and ``dims`` that label its sites' entries."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    coords: dict[str, list[str]] = field(default_factory=dict)
    dims: dict[str, list[str]] = field(default_factory=dict)
    hidden: tuple[str, ...] = ()  # sites of no interest by themselves, which are not printed


def build(options: Namespace, *, standardize: bool = False) -> Job:
    """Load the model and its data, and print how the data were read.

    ``standardize`` is the default for the regressions when the command line does not say.
    """
    pyro.set_rng_seed(options.seed)
    name = options.model.replace("-", "_")
    module, model = _from_file(options.model) if ".py" in name else _built_in(name)
    signature = inspect.signature(model.forward if isinstance(model, torch.nn.Module) else model)
    constants = _constants(options, signature)
    if options.data is None:
        problem = Job(model, _simulate(options, module, signature, constants), constants)
        _check_call(signature, problem)
        return problem

    expected = [options.target, options.group, *(column for _, column in options.bind)]
    table = Table(
        options.data,
        expected=[column for column in expected if column],
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        has_no_totals=options.no_totals,
    )
    if options.standardize is not None:
        standardize = options.standardize
    else:
        standardize = name in _UNIT_SCALE or (standardize and name in TABLE_MODELS)
    binder = partial(
        Binding,
        table,
        options,
        standardize=standardize,
        binary=name == "logistic_regression",
        by_role=name in TABLE_MODELS,
    )
    notes = [f"column {number} has no name, and is not used" for number in table.unnamed]
    dtype = torch.get_default_dtype() if ".py" in name else torch.float64
    while True:
        binding = binder(dtype=dtype)
        try:
            call = signature.bind(**binding.arguments(signature, constants))
        except MissingCells as missing:
            if not options.drop_missing:
                raise
            notes.append(_drop(table, missing))
            continue
        if binding.merged is None or dtype == torch.float64:
            break
        notes.append(f"using float64, as float32 would merge values of {binding.merged!r}")
        # The model's own constants and modules must be as precise as its data.
        torch.set_default_dtype(dtype := torch.float64)
        pyro.set_rng_seed(options.seed)
        model = _from_file(options.model)[1]
    sheet = f"sheet {table.sheet!r}, " if table.sheet else ""
    print(f"Read {len(table):,} rows from {table.path} ({sheet}header in row {table.header_row}).")
    print(*(f"  {note}" for note in notes + binding.notes), sep="\n")
    problem = Job(model, call.args, call.kwargs)
    if name in TABLE_MODELS:
        problem.hidden = ("offset",)
    _check_observed(problem)
    if options.command == "fit":
        problem.coords, problem.dims = labels_for(Arguments(model, call.args, call.kwargs), binding)
    return problem


def _drop(table: Table, missing: MissingCells) -> str:
    """Drop the rows that lack a value, and say how many they were."""
    rows = sorted({row for rows in missing.rows.values() for row in rows})
    counts = ", ".join(f"{name!r} in {len(rows):,}" for name, rows in missing.rows.items())
    if len(rows) == len(table):
        raise UsageError(f"{table.path}: --drop-missing leaves no row. Values lack for {counts}.")
    table.drop(rows)
    shown = ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
    plural = "s" * (len(rows) > 1)
    return f"dropped {len(rows):,} row{plural} ({shown}) for a missing value: {counts}"


def guide_from(spec: str, names: tuple[str, ...]) -> Any:
    """Return ``spec`` if it is one of ``names``, or else the guide at ``file.py:function``."""
    if ".py" in spec:
        return _from_file(spec)[1]
    if (name := spec.replace("-", "_")) not in names:
        raise UsageError(f"--guide must be {', '.join(names)} or file.py:function, not {spec!r}.")
    return name


def _built_in(name: str) -> tuple[ModuleType, Callable[..., Any]]:
    package = import_module("mlmcvi_models")
    names = [m.name for m in pkgutil.iter_modules(package.__path__) if m.name[0] != "_"]
    for candidates in ([name] if name in names else [], names):
        modules = {n: import_module(f"mlmcvi_models.{n}") for n in candidates}
        known = {n: m for n, m in modules.items() if hasattr(m, "model")}
        if name in known:
            return known[name], known[name].model
    raise UsageError(f"There is no model {name!r}. Use {', '.join(known)}, or file.py:function.")


def _from_file(spec: str) -> tuple[ModuleType, Callable[..., Any]]:
    file, _, name = (spec + ":model" if spec.endswith(".py") else spec).rpartition(":")
    path = Path(file).resolve()
    if path.suffix != ".py" or not path.is_file():
        raise UsageError(f"There is no Python file {file or spec!r}. Write file.py:function.")
    # A model and a guide from one file must share its objects, so it runs once for a precision.
    alias = f"mlmcvi_user_{abs(hash((path, torch.get_default_dtype())))}"
    if alias not in sys.modules:
        source = util.spec_from_file_location(alias, path)
        assert source is not None and source.loader is not None
        sys.path.insert(0, str(path.parent))
        sys.modules[alias] = util.module_from_spec(source)
        source.loader.exec_module(sys.modules[alias])
    module = sys.modules[alias]
    if not callable(function := getattr(module, name, None)):
        own = [n for n, f in vars(module).items() if getattr(f, "__module__", None) == alias]
        raise UsageError(f"{file} has no function {name!r}. It has: {', '.join(own) or 'none'}.")
    return module, function


def _constants(options: Namespace, signature: inspect.Signature) -> dict[str, Any]:
    for flag, pairs in (("--set", options.set), ("--bind", options.bind)):
        for name, _ in pairs:
            if name not in signature.parameters:
                known = ", ".join(signature.parameters) or "no arguments"
                raise UsageError(f"{flag} names {name!r}, but the model takes {known}.")
    return {name: _literal(text) for name, text in options.set}


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _simulate(
    options: Namespace, module: ModuleType, signature: inspect.Signature, constants: dict[str, Any]
) -> tuple[Any, ...]:
    given = [name for name in _TABLE_OPTIONS if getattr(options, name)]
    if given:
        raise UsageError(
            f"--{given[0].replace('_', '-')} describes a table, so it needs --data FILE."
        )
    if not hasattr(module, "simulate") or set(signature.parameters) <= set(constants):
        return ()
    print("No --data: using simulated data.")
    takes_seed = "seed" in inspect.signature(module.simulate).parameters
    data = module.simulate(seed=options.seed) if takes_seed else module.simulate()
    return data if isinstance(data, tuple) else (data,)


def _check_call(signature: inspect.Signature, problem: Job) -> None:
    try:
        signature.bind(*problem.args, **problem.kwargs)
    except TypeError as error:
        raise UsageError(
            f"The model cannot be called ({error}). Give --data FILE, or define a function "
            "simulate() beside it that returns its arguments."
        ) from None


def _check_observed(problem: Job) -> None:
    """Refuse a model that sees none of the table, whose fit would quietly be its prior."""
    with pyro.get_param_store().scope():
        try:
            trace = poutine.trace(problem.model).get_trace(*problem.args, **problem.kwargs)
        except Exception:  # A prior may be improper or wild; the fit reports any real fault.
            return
    if not any(
        site["type"] == "sample"
        and site["is_observed"]
        and not site["infer"].get("_deterministic")
        and not site_is_subsample(site)
        for site in trace.nodes.values()
    ):
        raise UsageError(
            "The model observes nothing, so the fit would be its prior. Pass the response with "
            "--bind ARGUMENT=COLUMN, or name the argument after its column."
        )
