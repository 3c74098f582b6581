"""``mlmcvi demo``."""

from argparse import Namespace

from pyro.infer.autoguide import AutoNormal

from mlmcvi_models import hierarchical_regression

from ..diagnostics import compare
from . import output
from .compare import estimators


def run(options: Namespace) -> None:
    """Fit the hierarchical regression with three estimators at equal cost, and show the result."""
    output.check_paths(options, "plot")
    print("Fitting a hierarchical regression with 1,012 latents to simulated data:")
    print(f"{options.steps:,} steps of Adam at 0.01, with 16 gradient evaluations in each.")
    model = hierarchical_regression.model
    report = compare(
        model,
        AutoNormal(model),
        *hierarchical_regression.simulate(seed=options.seed),
        estimators=estimators(["mc", "rqmc", "mlmc"], 16),
        steps=options.steps,
        replicates=32,
        seeds=1,
        checkpoints=8,
        progress=output.shows_progress(options),
        seed=options.seed,
    )
    table = report.table
    shown = table[[]].rename_axis(None)
    shown["ELBO"] = [f"{value:.2f} ± {se:.2f}" for value, se in table[["elbo", "elbo_se"]].values]
    shown["gradient MSE"] = table["mse"].map("{:.3g}".format)
    shown["MC's MSE over it"] = (table.loc["MC", "mse"] / table["mse"]).map("{:,.1f}".format)
    shown["evaluations"] = table["evaluations"].map("{:,.0f}".format)
    shown["seconds"] = table["seconds"].map("{:.1f}".format)
    print(f"\n{shown.to_string(col_space=13)}\n")
    print("A higher ELBO is a better posterior; the MSE is the last gradient's true squared error.")
    output.write_plot(report.plot(), options.plot)
