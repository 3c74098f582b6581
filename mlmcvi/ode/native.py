"""The solve and its discrete adjoint as C, for small systems on the CPU.

Draws go through the loop `_LANES` at a time, so that the compiler can use vector instructions.
The library is built in a private temporary folder, in about half a second, and lives as long as
the process.
"""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from string import Template

import torch
from torch import Tensor

from ..tracing import Graph, Uncompilable
from .scalars import to_c
from .steps import Grid

MAX_STATES = 128
MAX_INPUTS = 2048
_LANES = 16
_TYPES = {torch.float32: "float", torch.float64: "double", torch.bool: "unsigned char"}
# No fast math and no fused multiply-add: NaNs, and the times of the stages, stay as torch has them.
_ARITHMETIC = ("-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off")
_FLAGS = ("-O2", "-ftree-vectorize", "-shared", "-fPIC", *_ARITHMETIC)

_SOURCE = Template("""
#include <math.h>
#include <stdint.h>
#include <string.h>
typedef $real real;
#define FN(name) $function
enum { N = $states, M = $inputs, W = $lanes, MAX_STAGES = 4 };
typedef real Row[W];
#define EACH(j, count) for (int j = 0; j < (count); j++) for (int l = 0; l < W; l++)
#define LIVE(j, count) for (int j = 0; j < (count); j++) for (int l = 0; l < w; l++)
#define LOAD(type, i, at, count) \\
    EACH(j, count) p[at + j][l] = ((type *) in[i])[(b + (l < w ? l : 0)) * count + j];
#define STORE(type, i, at, count) \\
    LIVE(j, count) ((type *) out[i])[(b + l) * count + j] = gp[at + j][l];
#define ARGUMENTS int64_t draws, int64_t intervals, int64_t steps, int64_t stages, \\
    const double *rule, const real *starts, const real *sizes, void **in, real *path, Row *p

static inline void field(int w, real t, Row *restrict y, Row *restrict p, Row *restrict k) {
    for (int l = 0; l < $width; l++) {
$field
    }
}

/* Sets gy and adds to gp the gradients of sum(g * field). */
static inline void pullback(int w, real t, Row *restrict y, Row *restrict p, Row *restrict g,
                            Row *restrict gy, Row *restrict gp) {
    for (int l = 0; l < $width; l++) {
$pullback
    }
}

/* Advances y by one step, leaving the argument of each stage in at. */
static inline void step(int w, int stages, const double *rule, real t, real h,
                        Row *restrict y, Row *restrict p, Row at[restrict][N]) {
    Row k[N] = {{0}}, total[N] = {{0}};
    for (int s = 0; s < stages; s++) {
        const real reach = (real) rule[s] * h, weight = rule[stages + s];
        EACH(j, N) at[s][j][l] = y[j][l] + reach * k[j][l];
        field(w, t + reach, at[s], p, k);
        EACH(j, N) total[j][l] += weight * k[j][l];
    }
    EACH(j, N) y[j][l] += h * total[j][l];
}

void solve(ARGUMENTS) {
    for (int64_t b = 0; b < draws; b += W) {
        const int w = draws - b < W ? draws - b : W;
        Row y[N], at[MAX_STAGES][N];
        $load
        memcpy(y, p, sizeof y);
        for (int64_t i = 0; i <= intervals; i++) {
            LIVE(j, N) path[((b + l) * (intervals + 1) + i) * N + j] = y[j][l];
            for (int64_t n = 0; n < steps && i < intervals; n++)
                step(w, stages, rule, starts[i] + n * sizes[i], sizes[i], y, p, at);
        }
    }
}

/* Solves each interval again from its saved start, last interval first, and then reverses it. */
void adjoint(ARGUMENTS, const real *cotangent, void **out) {
    Row *gp = p + M, (*history)[MAX_STAGES][N] = (void *) (gp + M);
    for (int64_t b = 0; b < draws; b += W) {
        const int w = draws - b < W ? draws - b : W;
        Row y[N] = {{0}}, g[N] = {{0}};
        $load
        memset(gp, 0, M * sizeof(Row));
        for (int64_t i = intervals - 1;; i--) {
            LIVE(j, N) g[j][l] += cotangent[((b + l) * (intervals + 1) + i + 1) * N + j];
            if (i < 0) break;
            const real h = sizes[i];
            EACH(j, N) y[j][l] = path[((b + (l < w ? l : 0)) * (intervals + 1) + i) * N + j];
            for (int64_t n = 0; n < steps; n++)
                step(w, stages, rule, starts[i] + n * h, h, y, p, history[n]);
            for (int64_t n = steps - 1; n >= 0; n--) {
                Row gk[N], gy[N] = {{0}}, total[N] = {{0}};
                real later = 0;
                for (int s = stages - 1; s >= 0; s--) {
                    const real reach = (real) rule[s] * h, weight = (real) rule[stages + s] * h;
                    EACH(j, N) gk[j][l] = weight * g[j][l] + later * gy[j][l];
                    pullback(w, starts[i] + n * h + reach, history[n][s], p, gk, gy, gp);
                    EACH(j, N) total[j][l] += gy[j][l];
                    later = reach;
                }
                EACH(j, N) g[j][l] += total[j][l];
            }
        }
        memcpy(gp, g, sizeof g);
        $store
    }
}
""")


class NativeLoop:
    """A compiled solve. ``field`` maps ``(t, *inputs)``, and ``pullback`` ``(g, t, *inputs)``.

    The first input is the state; ``active`` lists the inputs that ``pullback`` has gradients for.
    """

    def __init__(
        self, field: Graph, pullback: Graph, examples: Sequence[Tensor], active: Sequence[int]
    ) -> None:
        _check_supported(examples)
        self._active = active
        self._states = examples[1].numel()
        self._rows = sum(x.numel() for x in examples[1:])
        self._library = _build(_source(field, pullback, examples, active))

    def solve(self, grid: Grid, inputs: Sequence[Tensor]) -> Tensor:
        """Return the path of each draw."""
        y0 = inputs[0]
        path = y0.new_empty(len(y0), len(grid.starts) + 1, *y0.shape[1:])
        self._call(self._library.solve, grid, inputs, path, self._rows)
        return path

    def adjoint(
        self, grid: Grid, inputs: Sequence[Tensor], path: Tensor, cotangent: Tensor
    ) -> list[Tensor]:
        """Return each draw's gradient of ``sum(cotangent * path)`` for the active inputs."""
        gradients = [inputs[i].new_empty(inputs[i].shape) for i in self._active]
        rows = 2 * self._rows + 4 * self._states * grid.steps
        extra = ctypes.c_void_p(cotangent.data_ptr()), _pointers(gradients)
        self._call(self._library.adjoint, grid, inputs, path, rows, *extra)
        return gradients

    @staticmethod
    def _call(
        function: "ctypes._NamedFuncPointer",
        grid: Grid,
        inputs: Sequence[Tensor],
        path: Tensor,
        rows: int,
        *extra: object,
    ) -> None:
        scratch = path.new_empty(rows * _LANES)
        rule = (ctypes.c_double * 8)(*grid.method.nodes, *grid.method.weights)
        counts = len(path), len(grid.starts), grid.steps, len(grid.method.nodes)
        starts, sizes, out, work = (
            ctypes.c_void_p(x.data_ptr()) for x in (grid.starts, grid.sizes, path, scratch)
        )
        function(
            *map(ctypes.c_int64, counts), rule, starts, sizes, _pointers(inputs), out, work, *extra
        )


def _pointers(tensors: Sequence[Tensor]) -> "ctypes.Array[ctypes.c_void_p]":
    return (ctypes.c_void_p * len(tensors))(*(x.data_ptr() for x in tensors))


def _check_supported(examples: Sequence[Tensor]) -> None:
    if any(x.device.type != "cpu" for x in examples):
        raise Uncompilable("the tensors are not on the CPU")
    if other := next((x.dtype for x in examples if x.dtype not in _TYPES), None):
        raise Uncompilable(f"f uses a tensor of {other}")
    if not 0 < examples[1].numel() <= MAX_STATES:
        raise Uncompilable(f"the state must have 1 to {MAX_STATES} entries")
    if sum(x.numel() for x in examples) > MAX_INPUTS:
        raise Uncompilable(f"f closes over more than {MAX_INPUTS:,} numbers")


def _source(
    field: Graph, pullback: Graph, examples: Sequence[Tensor], active: Sequence[int]
) -> str:
    y, inputs = examples[1], examples[1:]
    rows, end = [], 0
    for x in inputs:
        rows.append(range(end, end := end + x.numel()))
    names = [["t"], *(_entries("p" if i else "y", row) for i, row in enumerate(rows))]
    forward, slopes = to_c(field.nodes, examples, names)
    backward, gradients = to_c(pullback.nodes, [y, *examples], [_entries("g", rows[0]), *names])
    targets = [f"{x} =" for x in _entries("gy", rows[0])]
    targets += [f"{x} +=" for i in active[1:] for x in _entries("gp", rows[i])]
    blocks = [
        f"{_TYPES[x.dtype]}, {{}}, {r.start}, {len(r)}" for x, r in zip(inputs, rows, strict=True)
    ]
    return _SOURCE.substitute(
        real=_TYPES[y.dtype],
        function="name##f" if y.dtype == torch.float32 else "name",
        states=y.numel(),
        inputs=end,
        lanes=_LANES,
        # Calls to the maths library are not vectorised, so then idle lanes are worth skipping.
        width="w" if "FN(" in forward + backward else "W",
        field=forward + "".join(f"\nk[{j}][l] = {x};" for j, x in enumerate(slopes)),
        pullback=backward + "".join(f"\n{a} {b};" for a, b in zip(targets, gradients, strict=True)),
        load=" ".join(f"LOAD({block.format(i)})" for i, block in enumerate(blocks)),
        store=" ".join(f"STORE({blocks[i].format(n)})" for n, i in enumerate(active)),
    )


def _entries(array: str, rows: range) -> list[str]:
    return [f"{array}[{j}][l]" for j in rows]


def _build(source: str) -> ctypes.CDLL:
    choices = (
        [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    )
    compiler = next((x for x in choices if x and shutil.which(x[0])), None)
    if compiler is None:
        raise Uncompilable("no C compiler was found (set CC to name one)")
    try:
        with tempfile.TemporaryDirectory(prefix="mlmcvi-", ignore_cleanup_errors=True) as folder:
            code, library = Path(folder, "solve.c"), Path(folder, "solve.so")
            code.write_text(source)
            for tuning in (["-march=native"], []):
                command = [*compiler, *_FLAGS, *tuning, str(code), "-o", str(library), "-lm"]
                done = subprocess.run(command, capture_output=True, text=True, timeout=300)
                if not done.returncode:
                    return ctypes.CDLL(str(library))
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Uncompilable(f"the C code could not be built or loaded ({error})") from error
    raise Uncompilable(f"{compiler[0]} failed ({done.stderr.strip()[:200]})")
