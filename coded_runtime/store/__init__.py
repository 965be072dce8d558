"""Matrices and their sources, and the chunks that are built from them for the workers."""
