"""Weights files. Each format's parser gives ``Links``, and ``links`` alone makes them a matrix."""
