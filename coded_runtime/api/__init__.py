"""The solve functions: they join problems, clusters and files."""
