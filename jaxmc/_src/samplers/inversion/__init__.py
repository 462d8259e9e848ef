"""Samplers that invert a distribution function."""
