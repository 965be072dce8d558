"""The layered MDS code and its planner. NumPy only."""
