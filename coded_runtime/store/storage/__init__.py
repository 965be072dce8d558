"""Blocks as the master keeps them: written once, and mended from each other."""
