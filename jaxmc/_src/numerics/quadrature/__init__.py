"""Integrals of densities on the line, and their derivatives."""
