"""Adaptive rejection sampling."""
