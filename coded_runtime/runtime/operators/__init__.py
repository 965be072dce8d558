"""Stored matrices as the solvers use them: for products, or for sums over rows."""
