"""Each way to fit a proposal to a target."""
