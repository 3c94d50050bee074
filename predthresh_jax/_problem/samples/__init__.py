"""Sampling designs: one file for each kind of sample, and in `base` the interface that the solvers use."""
