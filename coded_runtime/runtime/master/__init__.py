"""The master's side: membership, shipping, rounds and launchers."""
