"""Envelopes and bounds that are proved by branch and bound."""
