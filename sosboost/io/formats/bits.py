"""Fields that do not lie on byte boundaries, as in the headers of AV1 and JPEG XL."""

from typing import Literal

import numpy as np

Order = Literal["big", "little"]


class Bits:
    """Reads a header. `text` has its bits as 0 and 1, in the order in which they are read."""

    def __init__(self, data: bytes, order: Order) -> None:
        bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder=order)
        self.text, self.position = (bits + ord("0")).tobytes().decode(), 0
        self._step = 1 if order == "big" else -1

    def take(self, count: int) -> int:
        field = self.text[self.position : self.position + count]
        if len(field) < count:
            raise ValueError("its header ends too early")
        self.position += count
        return int(field[:: self._step] or "0", 2)

    def since(self, start: int) -> str:
        return self.text[start : self.position]


def packed(text: str, order: Order) -> bytes:
    """The bytes with these bits, and zeros to fill the last."""
    return np.packbits(np.frombuffer(text.encode(), np.uint8) & 1, bitorder=order).tobytes()
