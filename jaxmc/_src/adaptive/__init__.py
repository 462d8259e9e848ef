"""Methods that learn a proposal."""
