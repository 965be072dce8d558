"""A real worker whose products are altered on their way out.

python -m tests.liar ADDRESS NAME LIE TIMES
"""

import sys

import numpy as np

from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import decode, encode
from coded_runtime.runtime.worker.lifetime import Lifetime
from coded_runtime.runtime.worker.link import Link
from coded_runtime.runtime.worker.loop import Worker

LIES = {
    "zero": lambda values: np.r_[0.0, values[1:]],
    "slight": lambda values: np.r_[values[:-1], values[-1] + 1e-7 * values.std()],
    "bit": lambda values: (values.view("u8") ^ np.uint64(1 << 40)).view("f8"),
    "huge": lambda values: np.full_like(values, 1.7e308),
    "nan": lambda values: np.r_[np.nan, values[1:]],
    "swap": lambda values: values[::-1],
}


class LyingLink(Link):
    def send_frame(self, frame, *flags):
        message = decode(frame)
        if isinstance(message, m.Reply | m.Piece) and self.lies and len(message.values) > 1:
            self.lies -= 1
            frame = encode(message._replace(values=self.lie(message.values)))
        super().send_frame(frame, *flags)


if __name__ == "__main__":
    address, name, lie, times = sys.argv[1:]
    link = LyingLink(address, None)
    link.lie, link.lies = LIES[lie], int(times)
    Worker(link, Lifetime(), name=name).run()
