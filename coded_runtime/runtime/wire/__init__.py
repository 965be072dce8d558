"""Messages, their bytes, and keys."""
