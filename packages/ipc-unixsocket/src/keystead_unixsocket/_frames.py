"""Cutting what a client receives into frames. It does no I/O."""

import mmap
import struct
from collections.abc import Iterator

from keystead import spi

HEADER = struct.Struct(">II")  # the length, and the call's number
PLAIN_HEADER = struct.Struct(">I")  # of the greeting, and of a daemon that answers in order
KEPT_BYTES = 2 * 1024 * 1024  # a larger buffer is given back after its frame
_SMALL_BYTES = 32 * 1024


class FrameTooLarge(Exception):
    pass


class Inbox:
    """Receive into `space`, which is `small` between frames, and then go through `frames`."""

    __slots__ = ("_frame", "_have", "_large", "_number", "header", "limit", "small", "space")

    def __init__(self, limit: int) -> None:
        self.header = PLAIN_HEADER  # this and the limit may change between any two frames
        self.limit = limit
        self.small = self.space = memoryview(bytearray(_SMALL_BYTES))
        self._large = memoryview(bytearray())
        self._frame: memoryview | None = None  # one that is too large for `small`
        self._have = self._number = 0

    def frames(self, count: int) -> Iterator[tuple[int | None, memoryview]]:
        """Each frame that `count` more bytes complete, with its number. Use it before the next."""
        small, have, start = self.small, self._have + count, 0
        if (frame := self._frame) is not None:
            if have < len(frame):
                self._have, self.space = have, frame[have:]
            else:
                self._have, self.space, self._frame = 0, small, None
                yield self._number if self.header is HEADER else None, frame
            return
        while (body := start + self.header.size) <= have:
            if self.header is HEADER:
                size, number = HEADER.unpack_from(small, start)
            else:
                (size,), number = PLAIN_HEADER.unpack_from(small, start), None
            if size > self.limit:
                raise FrameTooLarge
            if body + size <= have:
                start = body + size
                yield number, small[body:start]
            elif body - start + size > _SMALL_BYTES:
                self._begin_large(size, number or 0, small[body:have])
                return
            else:
                break
        self._have = rest = have - start
        if rest and start:
            small[:rest] = small[start:have]
            spi.wipe(small[rest:have])
        self.space = small[rest:] if rest else small

    def _begin_large(self, size: int, number: int, begun: memoryview) -> None:
        large = self._large
        if size > KEPT_BYTES:  # costs memory only as the bytes arrive, and gives all of it back
            large = memoryview(mmap.mmap(-1, size, mmap.MAP_PRIVATE))
        elif size > len(large):  # with room for the same data, encrypted
            large = self._large = memoryview(bytearray(size + 64))
        self._frame, self._have, self._number = large[:size], len(begun), number
        large[: len(begun)] = begun
        spi.wipe(begun)
        self.space = large[len(begun) : size]

    def wipe(self) -> None:
        """At the end of the connection, when part of a secret may be left."""
        spi.wipe(self.small)
        spi.wipe(self._large)
        if self._frame is not None:
            spi.wipe(self._frame[: self._have])
        self._frame, self._have, self.space = None, 0, self.small
        self._large = memoryview(bytearray())
