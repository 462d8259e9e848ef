"""Posteriors of a few shared parameters and many effects, which are integrated out."""
