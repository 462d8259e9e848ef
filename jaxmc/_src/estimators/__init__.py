"""Monte Carlo estimates with standard errors."""
