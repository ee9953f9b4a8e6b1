"""Just enough ASN.1 to see what a file is and what it will cost, without copying its secrets.

Reading accepts BER, which NSS and Java write. Malformed input raises `ValueError`.
"""

from typing import NamedTuple

from keystead._formats import bounds

Bytes = bytes | bytearray | memoryview

INTEGER, BIT_STRING, OCTET_STRING, NULL, OID, SEQUENCE = 0x02, 0x03, 0x04, 0x05, 0x06, 0x30
CONSTRUCTED = 0x20
EXPLICIT_0 = 0xA0


class Element(NamedTuple):
    tag: int
    body: memoryview
    whole: memoryview

    def children(self) -> list["Element"]:
        if not self.tag & CONSTRUCTED:
            raise ValueError("not a constructed element")
        found: list[Element] = []
        rest = self.body
        while rest:
            if len(found) == bounds.DER_ELEMENTS:
                raise ValueError("too many elements")
            found.append(read(rest))
            rest = rest[len(found[-1].whole) :]
        return found

    def integer(self) -> int:
        """A count or a version: never negative, never huge."""
        if self.tag != INTEGER or not 0 < len(self.body) <= 16 or self.body[0] & 0x80:
            raise ValueError("not a small integer")
        return int.from_bytes(self.body)

    def bit_length(self) -> int:
        """Of a positive INTEGER in DER. It may be a secret, so it is not copied into an `int`."""
        return 8 * (len(self.body) - 1) + self.body[0].bit_length()

    def oid(self) -> str:
        if self.tag != OID or not 0 < len(self.body) <= 64 or self.body[-1] & 0x80:
            raise ValueError("not an object identifier")
        arcs, arc = [], 0
        for byte in self.body:
            arc = arc << 7 | byte & 0x7F
            if not byte & 0x80:
                arcs.append(arc)
                arc = 0
        first = min(arcs[0] // 40, 2)
        return ".".join(map(str, (first, arcs[0] - 40 * first, *arcs[1:])))

    def octets(self) -> Bytes:
        """The content of a string, which BER may split into pieces."""
        if not self.tag & CONSTRUCTED:
            return self.body
        pieces = self.children()
        if any(piece.tag != OCTET_STRING for piece in pieces):
            raise ValueError("not a string")
        return b"".join(piece.body for piece in pieces)


def read(data: Bytes, depth: int = 0) -> Element:
    """The element at the start of `data`."""
    view = memoryview(data)
    if len(view) < 2 or depth > bounds.DER_DEPTH:
        raise ValueError("cut short or nested too deeply")
    tag, length, start = view[0], view[1], 2
    if length == 0x80 and tag & CONSTRUCTED:
        view, end = view[: bounds.INDEFINITE_BYTES], start
        for _ in range(bounds.DER_ELEMENTS + 1):  # the last is the end marker
            if bytes(view[end : end + 2]) == b"\0\0":
                return Element(tag, view[start:end], view[: end + 2])
            end += len(read(view[end:], depth + 1).whole)
        raise ValueError("too many elements")
    if length & 0x80:
        start += length & 0x7F
        length = int.from_bytes(view[2:start])
    if start + length > len(view):
        raise ValueError("cut short")
    return Element(tag, view[start : start + length], view[: start + length])


def encode(tag: int, *parts: Bytes) -> bytearray:
    size = sum(map(len, parts))
    digits = size.to_bytes(max(1, (size.bit_length() + 7) // 8))
    length = digits if size < 0x80 else bytes([0x80 | len(digits)]) + digits
    return bytearray().join((bytes([tag]), length, *parts))


def encode_integer(value: int) -> bytearray:
    return encode(INTEGER, value.to_bytes(value.bit_length() // 8 + 1))


def encode_oid(dotted: str) -> bytearray:
    first, second, *rest = map(int, dotted.split("."))
    body = bytearray()
    for arc in (40 * first + second, *rest):
        shifts = range((max(arc, 1).bit_length() - 1) // 7 * 7, -1, -7)
        body.extend(arc >> shift & 0x7F | (0x80 if shift else 0) for shift in shifts)
    return encode(OID, body)
