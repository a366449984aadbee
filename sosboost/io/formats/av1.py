"""The colour space in an AV1 stream, which counts where an AVIF file states none of its own.

The fields are those of "Sequence header OBU syntax" in the AV1 specification.
"""

from sosboost.io.formats.bits import Bits

_SEQUENCE_HEADER = 1
_UNSPECIFIED = (2, 2, 2)
_HEAD = 1024  # Bytes. The sequence header comes first, but for a delimiter.


def colour_codes_in(stream: bytes) -> tuple[int, int, int]:
    """The primaries, the transfer function and the matrix."""
    bits = Bits(stream[:_HEAD], "big")
    try:
        while True:
            kind, extended, sized, _ = (bits.take(count) for count in (5, 1, 1, 1))
            bits.take(8 * extended)
            size = _size(bits) if sized else _HEAD
            if kind == _SEQUENCE_HEADER:
                return _colour_codes(bits)
            bits.take(8 * size)
    except ValueError:  # damage is for the decoder to report
        return _UNSPECIFIED


def _size(bits: Bits) -> int:
    size, shift, more = 0, 0, 1
    while more:
        more = bits.take(1)
        size, shift = size | bits.take(7) << shift, shift + 7
    return size


def _colour_codes(bits: Bits) -> tuple[int, int, int]:
    profile, _, reduced = bits.take(3), bits.take(1), bits.take(1)
    if reduced:
        bits.take(5)  # the level
    else:
        _skip_operating_points(bits)
    bits.take(bits.take(4) + bits.take(4) + 2)  # the width and the height
    if not reduced and bits.take(1):
        bits.take(7)  # frame identifiers
    bits.take(3)  # tools for stills
    if not reduced:
        bits.take(4)  # tools for motion
        order_hint = bits.take(1)
        bits.take(2 * order_hint)
        if (bits.take(1) or bits.take(1)) and not bits.take(1):  # tools for screen content
            bits.take(1)
        bits.take(3 * order_hint)
    bits.take(3)  # filters
    deep = bits.take(1)
    bits.take((profile == 2 and deep) + (profile != 1))  # twelve bits, monochrome
    return (bits.take(8), bits.take(8), bits.take(8)) if bits.take(1) else _UNSPECIFIED


def _skip_operating_points(bits: Bits) -> None:
    delay_bits = 0
    if bits.take(1):  # timing
        bits.take(64)
        if bits.take(1):
            zeros = 0
            while not bits.take(1):
                zeros += 1
            bits.take(zeros)
        if bits.take(1):  # a model of the decoder
            delay_bits = bits.take(5) + 1
            bits.take(42)
    display_delays = bits.take(1)
    for _ in range(bits.take(5) + 1):
        bits.take(12)
        bits.take(bits.take(5) > 7)  # a high level has a tier
        if delay_bits and bits.take(1):
            bits.take(2 * delay_bits + 1)
        if display_delays and bits.take(1):
            bits.take(4)
