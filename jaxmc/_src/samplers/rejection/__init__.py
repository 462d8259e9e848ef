"""Samplers that accept or reject proposals, and the bounds and proposals they need."""
