"""A channel file as an array, for Python."""

from collections.abc import Sequence
from pathlib import Path

from fddsim.channel.files import ReadOptions, open_channels
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex


def load_channels(
    path: str | Path,
    *,
    array: str | Panel = "8x2",
    variable: str | None = None,
    axes: str | None = None,
    port_order: str | Sequence[int] | None = None,
    subbands: int | None = None,
    bandwidth_mhz: float | None = None,
    offset: complex | str | None = None,
    subcarrier_order: str = "rising",
    nulls: str = "keep",
    carrier_ghz: float | None = None,
) -> Complex:
    """Read a channel file or folder. The options are the commands' flags of the same names.

    Returns the shortest that fits of [user, subband, antenna], [user, time, subband, antenna]
    and [user, time, rx, subband, antenna], in NR port order and as precise as the file.
    Raises InputError if the file is ambiguous or broken, or holds NaN or infinity.
    Warns if another reading looks clearly more like a channel.
    With an axis `cell`, each user has the channel of its strongest cell.

    >>> np.save("h.npy", np.ones((32, 13, 3), complex))
    >>> load_channels("h.npy", axes="antenna,subband,user").shape
    (3, 13, 32)
    """
    if port_order is not None and not isinstance(port_order, str):
        port_order = ",".join(map(str, port_order))
    layout = (Panel.parse(array), variable, axes, port_order, subbands, bandwidth_mhz)
    shift = None if offset is None else str(offset).strip("()")
    options = ReadOptions(*layout, shift, subcarrier_order, nulls, carrier_ghz)
    channels = open_channels(Path(path), options)
    values = channels.read()
    channels.check_piece(range(channels.users), range(channels.times), values)
    channels.warn_of_cells()
    channels.warn()
    return values.reshape(channels.shape)
