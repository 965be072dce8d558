"""Choose a method and a configuration, and explain the choice."""
