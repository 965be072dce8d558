"""The worker process: it holds blocks, and multiplies them whole or piece by piece."""
