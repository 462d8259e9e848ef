"""All that reads a jaxpr: capture, identity, jumps and rounding."""
