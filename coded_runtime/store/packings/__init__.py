"""How stored values lie in bytes. Each format is a class, which the master and workers share."""
