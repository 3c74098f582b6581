"""Give each of a model's arguments its columns, by the argument's name."""

import inspect
import re
from argparse import Namespace
from typing import Any

import numpy as np
import torch

from .errors import UsageError
from .header import key
from .table import Table

# A text column with more labels than this is more likely a name or a date than a category.
MAX_CATEGORIES = 20


class Binding:
    """Turns a table into a model's arguments, and keeps ``notes`` on what it did.

    ``y``, ``x``, ``group`` and ``num_groups`` come from ``--target``, ``--features`` and
    ``--group``; any other argument is the column of its name. With ``by_role``, ``x`` is a
    matrix of features even if a column is called x. With ``binary``, ``y`` must have two values.

    Attributes:
        levels: For each argument that holds indices, the label of each index.
        merged: A column with distinct values that ``dtype`` cannot tell apart, if there is one.
    """

    def __init__(
        self,
        table: Table,
        options: Namespace,
        *,
        dtype: torch.dtype,
        standardize: bool,
        binary: bool,
        by_role: bool,
    ) -> None:
        self.table, self.options, self.dtype = table, options, dtype
        self.standardize, self.binary, self.by_role = standardize, binary, by_role
        self.notes: list[str] = []
        self.features: list[str] = []
        self.groups: list[str] = []
        self.levels: dict[str, list[str]] = {}
        self.merged: str | None = None
        self._group = table.require(options.group) if options.group else table.find("group")
        self._used: set[str] = set()

    def arguments(self, signature: inspect.Signature, constants: dict[str, Any]) -> dict[str, Any]:
        """Return a value for every argument that needs one or has a column."""
        values = dict(constants)
        open_ended = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
        parameters = [p for p in signature.parameters.values() if p.kind not in open_ended]
        # x comes last, because by default it takes the columns that are left.
        for parameter in sorted(parameters, key=lambda p: p.name == "x"):
            name = parameter.name
            if name in values:
                continue
            if (value := self._value(name)) is not None:
                values[name] = value
            elif parameter.default is parameter.empty or name == "y":
                raise self._unfilled(name)
        self._check_options_used(values)
        return values

    def _value(self, name: str) -> Any:
        table, options = self.table, self.options
        if bound := [table.require(c) for argument, c in options.bind if argument == name]:
            columns = [self._column(name, column) for column in bound]
            return columns[0] if len(columns) == 1 else torch.stack(columns, -1)
        if name == "y":
            column = table.require(options.target) if options.target else table.find("y")
            return None if column is None else self._target(column)
        if name == "x" and (self.by_role or options.features or not table.find("x")):
            return self._features()
        if name == "num_groups" and self._group:
            return len(table.labels(self._group)[1])
        column = self._group if name == "group" else None if self.by_role else table.find(name)
        return None if column is None else self._column(name, column)

    def _column(self, name: str, column: str) -> torch.Tensor:
        self._used.add(column)
        if column == self._group or self.table.is_text(column):
            codes, levels = self.table.labels(column)
            if column == self._group:
                self.groups = levels
            else:
                self._refuse_measurements(column, codes, levels)
            self.levels[name] = levels
            shown = [f"{i} = {label!r}" for i, label in enumerate(levels[:4])]
            more = f", ... ({len(levels):,} labels)" if len(levels) > 4 else ""
            self.notes.append(f"{name}: {column!r}, as {', '.join(shown)}{more}")
            return torch.tensor(codes)
        self.notes.append(f"{name}: {column!r}")
        return self._tensor(column, self._numbers(column))

    def _numbers(self, column: str) -> np.ndarray:
        values = self.table.numbers(column)
        if self.table.is_percentage(column):
            self.notes.append(f"{column!r} holds percentages, read as fractions: 50% is 0.5")
        return values

    def _tensor(self, column: str, values: np.ndarray) -> torch.Tensor:
        tensor = torch.tensor(values, dtype=self.dtype)
        if len(tensor.unique()) < len(np.unique(values)) or not tensor.isfinite().all():
            self.merged = self.merged or column
        return tensor

    def _refuse_measurements(self, column: str, codes: np.ndarray, levels: list[str]) -> None:
        """Doses of 10 mg and 20 mg may be labels, but weights of 71.5 kg are not."""
        fine = len(levels) > MAX_CATEGORIES or any(re.search(r"\d[.,]\d", x) for x in levels)
        if fine and (unit := self.table.unit(column)):
            cause = f"{levels[codes[0]]!r} is a number with a unit. Remove {unit!r} from the cells"
            raise self.table.error(self.table.row(0), column, f"{cause}, or pass it to --group.")

    def _target(self, column: str) -> torch.Tensor:
        if column == self._group and self.options.group:
            raise UsageError(f"Column {column!r} cannot be both --target and --group.")
        self._used.add(column)
        note = f"y: {column!r}"
        if self.table.is_text(column) and (self.binary or not self.by_role):
            codes, levels = self.table.labels(column)
            if len(levels) != 2:
                rare = int(np.bincount(codes).argmin())
                row = self.table.row(int(np.argmax(codes == rare)))
                cause = f"the target needs two labels, but has {len(levels)}; {levels[rare]!r}"
                raise self.table.error(row, column, f"{cause} is the rarest.")
            values, note = codes.astype(float), f"{note}, as 0 = {levels[0]!r}, 1 = {levels[1]!r}"
        else:
            values = self._numbers(column)
            other = ~np.isin(values, (0, 1))
            if self.binary and other.any():
                cause = f"{values[other][0]:g} is not 0 or 1. Use those, or two text labels."
                raise self.table.error(self.table.row(int(other.argmax())), column, cause)
            if self.by_role and not self.binary and np.ptp(values) == 0:
                raise UsageError(f"Column {column!r} is {values[0]:g} throughout: nothing to fit.")
            if self.standardize and (other.any() or (self.by_role and not self.binary)):
                note += f", standardised (mean {values.mean():.6g}, sd {values.std():.6g})"
                values = _standardized(values)
        self.notes.append(note)
        return self._tensor(column, values)

    def _features(self) -> torch.Tensor:
        table = self.table
        ignored = {table.require(name) for name in self.options.ignore}
        if self.options.features:
            names = list(dict.fromkeys(table.require(name) for name in self.options.features))
            if twice := self._used.intersection(names):
                raise UsageError(f"Column {twice.pop()!r} is in use, so cannot be in --features.")
        else:
            names = [name for name in table.names if name not in self._used]
        names = [name for name in names if name not in ignored]
        table.require_filled(names)
        columns: dict[str, np.ndarray] = {}
        for name in names:
            columns |= self._encode(name)
        if not columns and self.options.model.replace("-", "_").startswith(("hier", "neural")):
            raise UsageError(f"{table.path} has no column left to use as an input.")
        self.features = list(columns)
        matrix = np.array(list(columns.values())).reshape(len(columns), len(table)).T
        suffix = ", standardised" if self.standardize and columns else ""
        self.notes.append(f"x: {', '.join(map(repr, columns)) or 'no columns'}{suffix}")
        matrix = _standardized(matrix) if self.standardize else matrix
        tensors = [self._tensor(*pair) for pair in zip(columns, matrix.T, strict=True)]
        return torch.stack(tensors, 1) if tensors else torch.tensor(matrix, dtype=self.dtype)

    def _encode(self, name: str) -> dict[str, np.ndarray]:
        """Return a numeric column as it is, and text as an indicator for each label but one."""
        if not self.table.is_text(name):
            values = self._numbers(name)
            counts = len(values) > 4 and values[0] in (0, 1) and (np.diff(values) == 1).all()
            if counts and not self.options.features:
                self.notes.append(f"{name!r} numbers the rows; if it is no input, --ignore it")
            return {name: values}
        codes, levels = self.table.labels(name)
        if len(levels) > min(MAX_CATEGORIES, max(2, len(codes) // 2)):
            raise self.table.error(
                self.table.row(0),
                name,
                f"{levels[codes[0]]!r} is not a number, and {len(levels):,} labels are too many "
                "for a category. Write numbers, or pass the column to --ignore or --group.",
            )
        self.notes.append(f"{name!r} is a category, measured against {levels[0]!r}")
        return {f"{name}={label}": 1.0 * (codes == i) for i, label in enumerate(levels) if i}

    def _unfilled(self, name: str) -> UsageError:
        flags = {"y": "--target", "group": "--group", "num_groups": "--group"}
        fix = f"{flags[name]} COLUMN" if name in flags else f"--bind {name}=COLUMN or --set"
        return UsageError(
            f"The model's argument {name!r} has no column: use {fix}. {self.table.path} has "
            f"{', '.join(map(repr, self.table.names))}."
        )

    def _check_options_used(self, values: dict[str, Any]) -> None:
        options = self.options
        unused = {
            "--target": (options.target and "y" not in values, "y"),
            "--features": (options.features and "x" not in values, "x"),
            "--standardize": (options.standardize and not {"x", "y"} & set(values), "x or y"),
            "--group": (options.group and not self.groups, f"group or {key(options.group or '')}"),
        }
        for flag, (idle, argument) in unused.items():
            if idle:
                raise UsageError(f"{flag} has no effect: the model has no argument {argument}.")


def _standardized(values: np.ndarray) -> np.ndarray:
    spread = np.where(np.ptp(values, axis=0) == 0, 1.0, values.std(0))
    return (values - values.mean(0)) / spread
