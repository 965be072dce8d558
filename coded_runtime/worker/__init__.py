"""The worker process, and the delays that it can inject."""
