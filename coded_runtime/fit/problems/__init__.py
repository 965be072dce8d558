"""The smooth part of a problem, and the factor of it that workers store."""
