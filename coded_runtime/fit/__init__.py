"""Problems, penalties and designs, the few-round algorithms, and the driver that runs a solve."""
