import zlib

from ..errors import error_for

_BLOCK_BYTES = 32 * 1024
_MAX_HELD_BYTES = 64 * 1024 * 1024


class Body:
    """A provider's body from its start, to send again after a break. It is kept compressed."""

    def __init__(self) -> None:
        self.length = 0
        self._packed: list[bytes] = []
        self._packed_bytes = 0
        self._tail = bytearray()

    @property
    def held_bytes(self) -> int:
        return self._packed_bytes + len(self._tail)

    def add(self, piece: bytes) -> None:
        self._tail += piece
        self.length += len(piece)
        if self.held_bytes > _MAX_HELD_BYTES:
            raise error_for("stream_too_large", f"A pipe may hold {_MAX_HELD_BYTES} bytes of its source")

    def read(self, start: int, end: int) -> bytes:
        """The bytes from `start`, up to `end` or a block's worth."""
        index, at = divmod(start, _BLOCK_BYTES)
        size = min(end - start, _BLOCK_BYTES)
        if index < len(self._packed):
            return zlib.decompress(self._packed[index])[at : at + size]
        at = start - len(self._packed) * _BLOCK_BYTES
        return bytes(self._tail[at : at + size])

    def pack(self, end: int, *, keep: bool = True) -> None:
        """Compresses the blocks before `end`, or forgets them if they will not be read again."""
        while (len(self._packed) + 1) * _BLOCK_BYTES <= end:
            self._packed.append(zlib.compress(self._tail[:_BLOCK_BYTES], 1) if keep else b"")
            self._packed_bytes += len(self._packed[-1])
            del self._tail[:_BLOCK_BYTES]
