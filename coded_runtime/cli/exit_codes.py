"""What the command's exit code means."""

DONE = 0
BAD_INPUT = 2
STOPPED_SHORT = 3
INTERRUPTED = 130
