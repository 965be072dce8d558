"""The stored matrix as the master's algorithms see it, with one design for each layout."""
