"""Questions put to a fitted model: tests, impacts and predictions."""
