"""The working-set method under a loss that is not quadratic."""
