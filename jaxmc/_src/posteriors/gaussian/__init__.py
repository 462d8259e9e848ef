"""Posteriors whose effects are coupled, and normal or nearly so given the other parameters."""
