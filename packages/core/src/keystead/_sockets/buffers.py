"""The memory that the loop reads requests into. All its connections share it."""

import mmap

from keystead._model.zeroization import wipe

SMALL_BYTES = 64 * 1024
"""A larger request gets a buffer of its own, and is answered in the pool."""

_TLS_RECORD_BYTES = 16 * 1024
_SPARE_BYTES = 2 * 1024 * 1024
_SPARES = 4


class Buffers:
    def __init__(self) -> None:
        # With room for a whole TLS record, since the kernel would not report the rest of one.
        self.roomy = memoryview(bytearray(SMALL_BYTES + _TLS_RECORD_BYTES))
        self.small = self.roomy[:SMALL_BYTES]
        self._spares: dict[mmap.mmap, int] = {}  # with how much of each is still to be wiped

    def large(self, size: int) -> memoryview:
        """A new mapping costs memory only as the bytes arrive, and a spare one no page faults."""
        if size > _SPARE_BYTES or not self._spares:
            return memoryview(mmap.mmap(-1, max(size, _SPARE_BYTES), mmap.MAP_PRIVATE))[:size]
        mapping, used = self._spares.popitem()
        wipe(memoryview(mapping)[size:used])
        return memoryview(mapping)[:size]

    def give_back(self, buffer: memoryview) -> None:
        mapping, room = buffer.obj, len(self._spares) < _SPARES
        if room and isinstance(mapping, mmap.mmap) and len(mapping) == _SPARE_BYTES:
            self._spares[mapping] = len(buffer)

    def wipe(self) -> None:
        """Callers' data must not stay for long. A secret is wiped by its transport, at once."""
        wipe(self.roomy)
        for mapping, used in self._spares.items():
            wipe(memoryview(mapping)[:used])
            self._spares[mapping] = 0
