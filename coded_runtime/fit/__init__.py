"""Problems and their layers, prox operators, algorithms and schemes. No sockets."""
