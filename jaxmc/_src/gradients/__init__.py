"""How a draw is differentiated: along its path, or by its score."""
