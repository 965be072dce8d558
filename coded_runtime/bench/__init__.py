"""Benchmarks of reply times and of solves: their problems, their records, and every plot."""
