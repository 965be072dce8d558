"""One interface over every kind of matrix, so that its users never ask which they hold."""
