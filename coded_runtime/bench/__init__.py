"""Straggler benchmarks, the simulator and plots."""
