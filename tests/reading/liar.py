"""The command line, in which the worker host-0 alters its first few products.

python -m tests.reading.liar TIMES worker ...
"""

import sys

from coded_runtime.cli.main import main
from coded_runtime.runtime.worker import link
from tests.liar import LIES, LyingLink

if __name__ == "__main__":
    if "host-0" in sys.argv:
        LyingLink.lie, LyingLink.lies = staticmethod(LIES["swap"]), int(sys.argv[1])
        link.Link = LyingLink
    sys.exit(main(sys.argv[2:]))
