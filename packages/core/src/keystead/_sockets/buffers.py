"""The memory that the loop reads requests into. All its connections share it."""

import mmap

from keystead._model.limits import MIB, REQUEST_BYTES
from keystead._model.zeroization import wipe

SMALL_BYTES = 64 * 1024
"""A larger request gets a buffer of its own, and is answered in the pool."""
BYTES_PER_TURN = MIB + SMALL_BYTES
"""The most that one connection reads or writes at once."""

_TLS_RECORD_BYTES = 16 * 1024
_SPARE_BYTES = REQUEST_BYTES + MIB
_SPARES = 4


class Buffers:
    def __init__(self) -> None:
        # With room for a whole TLS record, since the kernel would not report the rest of one.
        self.roomy = memoryview(bytearray(SMALL_BYTES + _TLS_RECORD_BYTES))
        self.small = self.roomy[:SMALL_BYTES]
        self._spares: list[mmap.mmap] = []
        self._unused = 0  # how many of the first spares nobody has wanted since the last tick

    def large(self, size: int) -> memoryview:
        """A new mapping costs memory only as the bytes arrive, and a spare one no page faults."""
        if size > _SPARE_BYTES or not self._spares:
            return memoryview(mmap.mmap(-1, max(size, _SPARE_BYTES), mmap.MAP_PRIVATE))[:size]
        self._unused = min(self._unused, len(self._spares) - 1)
        return memoryview(self._spares.pop())[:size]

    def give_back(self, buffer: memoryview) -> None:
        mapping, room = buffer.obj, len(self._spares) < _SPARES
        if room and isinstance(mapping, mmap.mmap) and len(mapping) == _SPARE_BYTES:
            self._spares.append(mapping)

    def tick(self) -> None:
        """Callers' data must not stay for long. A secret is wiped by its transport, at once."""
        wipe(self.roomy)
        del self._spares[: self._unused]
        self._unused = len(self._spares)
