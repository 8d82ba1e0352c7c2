"""The shared GMM core: instruments, 2SLS, quadratic moments, minimiser and covariances."""
