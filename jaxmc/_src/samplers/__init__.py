"""Samplers built from a log-density, with a folder for each method."""
