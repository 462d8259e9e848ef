"""Interval arithmetic on traced functions."""
