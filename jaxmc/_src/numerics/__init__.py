"""Deterministic numerics: quadrature, optimisation, implicit gradients, interval arithmetic."""
