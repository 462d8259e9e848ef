"""Functions of a key as samplers, and unbiased gradients of their means."""
