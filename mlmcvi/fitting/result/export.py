"""Hands draws to ArviZ, in the form that its installed version takes."""

from collections.abc import Mapping
from typing import Any

from ...program import Run, Values, plates_of

CHAINS = 4
"""Draws are independent, but ArviZ's diagnostics expect several chains."""


def to_arviz(example: Run, drawn: Mapping[str, Values], observed: Values) -> Any:
    """Return a ``DataTree``, or on ArviZ 0.x an ``InferenceData``, with a group for each entry."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'mlmcvi[arviz]'") from error

    def dataset(values: Values, leading: tuple[str, ...]) -> Any:
        variables = {}
        coordinates: dict[str, range] = {}
        for name, value in values.items():
            array = value.detach().cpu().numpy()
            array = array.reshape(CHAINS, -1, *array.shape[1:]) if leading else array
            dims = (*leading, *_dims(example, name, array.shape[len(leading) :]))
            variables[name] = dims, array
            coordinates |= {dim: range(size) for dim, size in zip(dims, array.shape, strict=True)}
        return xarray.Dataset(variables, coordinates, {"inference_library": "mlmcvi"})

    groups = {
        group: dataset(values, ("chain", "draw")) for group, values in drawn.items() if values
    }
    if observed:
        groups["observed_data"] = dataset(observed, ())
    tree = xarray.DataTree.from_dict(groups)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _dims(example: Run, name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each dimension after its plate, where the shape still matches the site's."""
    dims = [f"{name}_dim_{i}" for i in range(len(shape))]
    msg = example.sites.get(name)
    if msg is None:
        return dims
    sizes = {frame.name: frame.size for frame in msg["cond_indep_stack"]}
    full = len(msg["fn"].batch_shape) + msg["fn"].event_dim
    missing = full - len(shape)  # A log-likelihood has no event dimensions.
    for plate, dim in plates_of(msg) if missing in (0, msg["fn"].event_dim) else ():
        usable = plate not in (*example.sites, "chain", "draw") and -(dim + missing) <= len(shape)
        if usable and shape[dim + missing] == sizes[plate]:
            dims[dim + missing] = plate
    return dims
