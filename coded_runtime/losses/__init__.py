"""The losses that a model can have. Workers use them too, so they need only NumPy."""
