"""Integrals of a function, by an adaptive map."""
