"""The public classes: inputs, then an estimator, then a result."""
