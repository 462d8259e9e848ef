"""Quantile functions tabulated over a box of parameters."""
