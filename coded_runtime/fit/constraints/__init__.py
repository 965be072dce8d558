"""Linear constraints, and the exact solver of the small programmes that have them."""
