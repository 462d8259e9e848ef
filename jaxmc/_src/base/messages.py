"""The texts of failures, by checksum. Only the checksum can travel in an array."""

import zlib

import numpy as np
from jax.typing import ArrayLike

_TEXTS: dict[int, str] = {}


def checksum_of(text: str | None) -> int:
    """Registers a text. No text is 0."""
    if text is None:
        return 0
    checksum = zlib.crc32(text.encode()) % (2**24 - 1) + 1  # exact in a float32
    _TEXTS[checksum] = text
    return checksum


def text_of(checksum: float) -> str:
    """The registered text, or an empty one."""
    return _TEXTS.get(int(checksum), "")


def texts_in(detail: ArrayLike) -> list[str]:
    """The texts that the details of some outcomes refer to."""
    checksums = np.unique(np.asarray(detail)[..., :2])
    return [_TEXTS[checksum] for checksum in checksums.tolist() if checksum in _TEXTS]
