"""The header of a JPEG XL codestream (ISO/IEC 18181-1, annexes D and E).

No Python binding of libjxl lets its caller state a colour space, so the header is written here.
Its parts are kept as texts of 0 and 1, in the order of the stream.
"""

from typing import NamedTuple

from sosboost.io.formats.bits import Bits, packed

# A field's first two bits choose one of four ranges, each given by its start and its bits.
_Ranges = tuple[tuple[int, int], ...]
_ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_PREVIEW_SIDES = ((1, 6), (65, 8), (321, 10), (1345, 12)), ((16, 0), (32, 0), (1, 5), (33, 9))
_ANIMATION = (
    ((100, 0), (1000, 0), (1, 10), (1, 30)),
    ((1, 0), (1001, 0), (1, 8), (1, 10)),
    ((0, 0), (0, 3), (0, 16), (0, 32)),
)
_DEPTHS = ((8, 0), (10, 0), (12, 0), (1, 6)), ((32, 0), (16, 0), (24, 0), (1, 6))
_CHANNEL_COUNT = ((0, 0), (1, 0), (2, 4), (1, 12))
_SHIFT = ((0, 0), (3, 0), (4, 0), (1, 3))
_NAME_LENGTH = ((0, 0), (0, 4), (16, 5), (48, 10))
_COORDINATE = ((0, 19), (1 << 19, 19), (1 << 20, 20), (1 << 21, 21))
_ALPHA, _GRAY, _XYB, _CUSTOM = 0, 1, 2, 2
_LONGEST = 2048  # Bytes, with the longest name that an alpha channel can have.
_DEFAULT = "1"
_D50 = bytes.fromhex("0000f6d6 00010000 0000d32d")


class Head(NamedTuple):
    size: str  # with the signature
    depth: str = "000"
    buffers: str = "1"  # whether 16 bits are enough to decode it
    channels: str = "00"  # beside the colours
    xyb: bool = True  # the pixels are coded in JPEG XL's own colour space, as lossy files are
    colour: str = _DEFAULT
    tone: str = _DEFAULT
    premultiplied: bool = False
    transfer: int | None = 13  # as in `ColourCodes`; None if it has a profile instead
    has_other_channels: bool = False  # if so, the parts after `channels` were not read
    end: int = 0  # in bytes, if nothing follows the parts above

    @property
    def is_float(self) -> bool:
        return self.depth[0] == "1"


def srgb(gray: bool) -> Head:
    """Gray has the white point D65, sRGB's transfer function, and the relative intent."""
    return Head("", colour="00" + "10" + "10" + "0" + "011101" + "10" if gray else _DEFAULT)


def parse(stream: bytes) -> Head:
    bits = Bits(stream[:_LONGEST], "little")
    bits.take(16)
    _skip_size(bits)
    head = Head(bits.since(0))
    if not bits.take(1):
        head = _metadata(bits, head)
    return head._replace(end=bits.position // 8 + 1)  # one more bit says that weights are usual


def _number(bits: Bits, ranges: _Ranges) -> int:
    start, count = ranges[bits.take(2)]
    return start + bits.take(count)


def _skip_size(bits: Bits, preview: bool = False) -> None:
    small = bits.take(1)
    ranges = _PREVIEW_SIDES[small] if preview else None if small else _SIDE
    for side in ("height", "width"):
        if side == "height" or not bits.take(3):  # a ratio stands for the width
            _number(bits, ranges) if ranges else bits.take(5)


def _depth(bits: Bits) -> str:
    start, is_float = bits.position, bits.take(1)
    _number(bits, _DEPTHS[is_float])
    bits.take(4 * is_float)
    return bits.since(start)


def _metadata(bits: Bits, head: Head) -> Head:
    if extra_fields := bits.take(1):
        bits.take(3)  # the orientation
        for preview in (False, True):
            if bits.take(1):
                _skip_size(bits, preview)
        if bits.take(1):
            for ranges in _ANIMATION:
                _number(bits, ranges)
            bits.take(1)
    head = head._replace(depth=_depth(bits), buffers=str(bits.take(1)))
    start, count = bits.position, _number(bits, _CHANNEL_COUNT)
    if count and not bits.take(1):
        if count > 1 or _number(bits, _ENUM) != _ALPHA:
            return head._replace(has_other_channels=True)
        _depth(bits)
        _number(bits, _SHIFT)
        bits.take(8 * _number(bits, _NAME_LENGTH))
        head = head._replace(premultiplied=bool(bits.take(1)))
    if count > 1:
        return head._replace(has_other_channels=True)
    head = head._replace(channels=bits.since(start), xyb=bool(bits.take(1)))
    start, transfer = bits.position, _transfer(bits)
    head, start = head._replace(colour=bits.since(start), transfer=transfer), bits.position
    if extra_fields and not bits.take(1):
        bits.take(49)
        head = head._replace(tone=bits.since(start))
    bits.take(2)  # no extensions
    return head


def _transfer(bits: Bits) -> int | None:
    """Read the colour space."""
    if bits.take(1):
        return 13
    has_profile, space = bits.take(1), _number(bits, _ENUM)
    if has_profile:
        return None
    for coordinates in [2] * (space != _XYB) + [6] * (space not in (_XYB, _GRAY)):
        if _number(bits, _ENUM) == _CUSTOM:  # of the white point, and then of the primaries
            for _ in range(coordinates):
                _number(bits, _COORDINATE)
    transfer = 2
    if space != _XYB and bits.take(1):
        bits.take(24)  # a gamma
    elif space != _XYB:
        transfer = _number(bits, _ENUM)
    _number(bits, _ENUM)  # the rendering intent
    return transfer


def restated(stream: bytes, like: Head | None, profile: bytes, premultiplied: bool) -> bytes:
    """A codestream fresh from libjxl, with another's colour space or with an ICC profile."""
    head = parse(stream)
    colour, tone = (like.colour, like.tone) if like else (head.colour, head.tone)
    if profile:
        colour = "01" + _field(profile[16:20] == b"GRAY", 2)
    elif like and like.transfer is None:
        colour = head.colour
    # One more channel, which is an alpha of full size, has no name, and is premultiplied.
    channels = "10" + "000" + head.depth + "0000" + "1" if premultiplied else head.channels
    # The header is not the default. It has extra fields only for the sake of the tone mapping.
    front, tone = ("00", "") if tone == _DEFAULT else ("01" + "000000", tone)
    samples = head.depth + head.buffers + channels + str(int(head.xyb))
    text = head.size + front + samples + colour + tone + "00" + _DEFAULT
    return packed(text + (_coded(profile) if profile else ""), "little") + stream[head.end :]


def _field(value: int, count: int) -> str:
    return f"{value:0{count}b}"[::-1]


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)


def _coded(profile: bytes) -> str:
    """An ICC profile in the simplest form that the standard allows, which does not shrink it."""
    start, rest = profile[:128], profile[128:]
    # There is no list of tags to predict, and one command inserts all that follows the header.
    commands = b"\0\1" + _varint(len(rest)) if rest else b""
    pairs = zip(start, _predicted_header(profile), strict=False)
    residuals = bytes((byte - predicted) % 256 for byte, predicted in pairs)
    content = _varint(len(profile)) + _varint(len(commands)) + commands + residuals + rest
    size, more = "11" + _field(len(content) & 0xFFF, 12), len(content) >> 12
    while more:
        size, more = size + "1" + _field(more & 0xFF, 8), more >> 8
    # No LZ77, one context, and a prefix code whose 256 symbols stand for themselves.
    settings = "0" + "100" + "1" + _field(15, 4) + "1" + _field(7, 4) + _field(127, 7)
    # All codes have 8 bits: of Brotli's 18 code lengths, only the eleventh, 8, is in use.
    lengths = "00" + "00" * 10 + "1110" + "00" * 7
    return size + "0" + settings + lengths + "".join(f"{byte:08b}" for byte in content)


def _predicted_header(profile: bytes) -> bytes:
    """What a decoder expects of a profile's first 128 bytes, given those before each."""
    header = bytearray(128)
    header[:4], header[8] = len(profile).to_bytes(4), 4
    header[12:24], header[36:40] = b"mntrRGB XYZ ", b"acsp"
    header[68:80], header[80:84] = _D50, profile[4:8].ljust(4, b"\0")
    for platform, known in ((b"APPL", 1), (b"MSFT", 1), (b"SGI ", 2), (b"SUNW", 2)):
        if profile[40 : 40 + known] == platform[:known]:
            header[40 + known : 44] = platform[known:]
    return bytes(header)
