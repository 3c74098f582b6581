"""Sums out enumerated sites by Pyro's tensor variable elimination, as ``TraceEnum_ELBO`` does."""

from collections import OrderedDict

from opt_einsum import shared_intermediates
from pyro.infer.traceenum_elbo import _get_common_scale
from pyro.ops import packed
from pyro.ops.contract import contract_to_tensor
from pyro.poutine import Trace
from torch import Tensor

from .sites import Message, is_enumerated


def sum_out(
    sites: dict[str, Message], terms: dict[str, Tensor], latents: set[str]
) -> tuple[Tensor | float, Tensor, set[str]]:
    """Return the log prior and log likelihood of the sites that depend on an enumerated one.

    ``terms`` holds each site's masked log-density. The third result names the sites covered.
    """
    trace = Trace()
    for name, term in terms.items():
        trace.add_node(name, **sites[name], term=term)
    trace.symbolize_dims()
    plates = trace.plate_to_symbol
    summed = set(trace.symbol_to_dim) - set(plates.values())
    factors = {}
    for name, node in trace.nodes.items():
        factor = packed.pack(node["term"], node["infer"]["_dim_to_symbol"])
        if summed.intersection(factor._pyro_dims):
            frames = node["cond_indep_stack"]
            factors[name] = frozenset(plates[f.name] for f in frames if f.vectorized), factor
    if not factors:
        return 0.0, next(iter(terms.values())).new_zeros(()), set()
    scale = _get_common_scale([sites[name]["scale"] for name in factors])

    def contract(names: list[str]) -> Tensor:
        tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
        for name in names:
            tree.setdefault(factors[name][0], []).append(factors[name][1])
        present = {dim for name in names for dim in factors[name][1]._pyro_dims}
        with shared_intermediates() as cache:
            return scale * contract_to_tensor(tree, summed & present, cache=cache)

    joint = contract(list(factors))
    if latents.isdisjoint(factors):
        return 0.0, joint, set(factors)
    prior = contract([name for name in factors if name in latents or is_enumerated(sites[name])])
    return prior, joint - prior, set(factors)
