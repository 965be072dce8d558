"""What a backend offers, and the operators built on it."""
