"""The small problems that the master solves between two rounds."""
