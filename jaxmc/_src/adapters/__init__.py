"""Other libraries' laws, and users' own functions, as samplers."""
