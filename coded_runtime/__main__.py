"""``python -m coded_runtime`` is the ``coded-runtime`` command."""

import sys

from coded_runtime.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
