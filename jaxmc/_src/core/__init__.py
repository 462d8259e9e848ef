"""What every sampler shares: pytrees, statuses, captured functions, random bits and loops."""
