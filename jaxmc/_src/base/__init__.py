"""Pytree dataclasses, argument checks and statuses."""
