"""An unbiased estimator of the evidence."""
