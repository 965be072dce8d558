"""Everything that runs a round: the collectors, the master, the worker and the wire between."""
