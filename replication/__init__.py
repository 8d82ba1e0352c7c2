"""The Monte Carlo tables of the five papers, run again with the public classes."""
