"""A fitted model: its file, and its predictions for new rows. It needs no workers."""
