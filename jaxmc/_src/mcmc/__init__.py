"""Markov chain kernels, their runner and their diagnostics."""
