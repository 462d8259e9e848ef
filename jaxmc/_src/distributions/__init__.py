"""Named and discrete distributions, composition, and adapters for other libraries."""
