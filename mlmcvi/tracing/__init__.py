"""Maps, records, guards, audits and compiles any torch function. Nothing here needs Pyro."""

from .batchable import BatchedWrites, DetachedData
from .buffers import Buffers, buffers_kept
from .compiled import Uncompilable, compile_graph
from .graph import Graph, agree, record
from .recorder import Unrecordable, interpret, trace
from .watch import Watch

__all__ = [
    "BatchedWrites",
    "Buffers",
    "DetachedData",
    "Graph",
    "Uncompilable",
    "Unrecordable",
    "Watch",
    "agree",
    "buffers_kept",
    "compile_graph",
    "interpret",
    "record",
    "trace",
]
