"""Searches for a maximum."""
