"""The smooth term f of a problem: a regression under some loss, or a quadratic."""
