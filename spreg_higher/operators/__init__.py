"""Weights matrices as linear operators: products, solves, stability and traces."""
