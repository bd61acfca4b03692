"""CsiNet's angle-delay images (Wen, Shih and Jin, IEEE Wireless Commun. Lett., 2018).

Its code reshapes a row of 2048 values to [real or imaginary, angle, delay], takes 0.5 from both
parts, and goes from delay to frequency by a forward DFT.
"""

import numpy as np

from fddsim.channel.files.stored import Index, Stored, Values

AXES = ("user", "complex", "angle", "delay")
OFFSET = 0.5
_IMAGE = (2, 32, 32)
_ROW = 2048


def has_csinet_shape(stored: Stored) -> bool:
    return not stored.is_complex and stored.shape[1:] in ((_ROW,), _IMAGE, _IMAGE[::-1])


def csinet_axes(stored: Stored) -> tuple[str, ...]:
    """The axes of the images, whose two parts Keras may have put last."""
    return ("user", "angle", "delay", "complex") if stored.shape[1:] == _IMAGE[::-1] else AXES


def has_offset(stored: Stored) -> bool:
    """Whether the values are centred on 0.5. The images are sparse, so most lie close to it."""
    return bool(abs(np.median(stored.corner(16)) - OFFSET) < 0.1)


def as_images(stored: Stored) -> Stored:
    """[user, 2, 32, 32] for rows [user, 2048]. Any other array stays as it is."""
    if stored.shape[1:] != (_ROW,):
        return stored

    def read(index: Index) -> Values:
        rows = stored.read((index[0], slice(0, _ROW)))
        return rows.reshape(-1, *_IMAGE)[(slice(None), *index[1:])]

    return Stored((stored.shape[0], *_IMAGE), stored.dtype, read)


def centred(stored: Stored) -> Stored:
    """The array without its offset."""
    return Stored(stored.shape, stored.dtype, lambda index: stored.read(index) - OFFSET)
