"""Folders that keep a matrix as coded blocks. docs/large.md describes the format."""
