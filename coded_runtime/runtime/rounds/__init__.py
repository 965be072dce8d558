"""What a round asks next, which replies are true, and when it is done. No socket, no clock."""
