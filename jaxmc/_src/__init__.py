"""Private implementation. The public API is in `jaxmc`."""
