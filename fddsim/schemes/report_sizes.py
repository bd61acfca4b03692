"""How long a scheme's reports can be, and how short they can be cut."""

import numpy as np

from fddsim.base.errors import ReportError
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.fields import Values
from fddsim.messages.report_config import ReportSizes
from fddsim.phy.vectors import Complex
from fddsim.schemes.codec import Codec, new_codec
from fddsim.schemes.scheme import Scheme
from fddsim.schemes.uci_parts import uci_parts

_PROBES, _PATHS = 12, 8


def report_sizes(scheme: Scheme, cqi: CqiFormat) -> dict[str, ReportSizes]:
    """By kind of report, the sizes of its two parts of UCI, for each rank up to the scheme's.

    >>> from fddsim import parse_scheme
    >>> scheme = parse_scheme("etype2:combination=6,rank=2", subbands=13)
    >>> report_sizes(scheme, scheme.codebook.cqi_format(True))["csi"].most_part2
    (279, 539)
    """
    least, sizes = least_payloads(scheme), {}
    ranks = [max(rank, min(least)) for rank in range(1, max(least) + 1)]
    for kind, parts in uci_parts(scheme.codebook, cqi).items():
        # A plug-in that declares no largest size is given twice what it has been seen to need.
        most = [max(parts.largest_sizes(rank), default=0) * (2 - parts.bounded) for rank in ranks]
        useful = next(
            (size for size in parts.largest_sizes(ranks[0]) if 2 * size > most[0]), most[0]
        )
        shortest = min(max(least[ranks[0]][kind] - parts.head_bits, 0), useful)
        symbols = new_codec(scheme.codebook).symbols(1)
        if kind == "wideband":
            shortest, useful, symbols = most[0], most[0], 0
        sizes[kind] = ReportSizes(parts.part1_bits, shortest, useful, tuple(most), symbols)
    return sizes


def least_payloads(scheme: Scheme) -> dict[int, dict[str, int]]:
    """By rank and kind of report, the payload bits below which a report may describe nothing.

    That is the largest such size over some made-up channels.

    >>> from fddsim import parse_scheme
    >>> least_payloads(parse_scheme("swp-int5:rank=2"))[2]
    {'wideband': 113, 'subband': 601}
    """
    search = scheme.new_rank_search()
    codec, least = search.codec, dict[int, dict[str, int]]()
    bases = [codec.basis(None, 0) for _ in range(_PROBES)]
    max_rank = np.full(_PROBES, codec.codebook.layers)
    for candidate in search.candidates(_probes(codec), bases, None, max_rank):
        sizes = least[candidate.rank] = {
            kind: max(layout.lengths(report)[-1] for report in candidate.reports)
            for kind, layout in codec.layouts.items()
        }
        sizes[codec.csi_kind] = max(_shortest_cut(codec, report) for report in candidate.reports)
    return least


def _shortest_cut(codec: Codec, report: Values) -> int:
    """The fewest bits of a CSI report that decode to a channel."""
    layout, basis = codec.layouts[codec.csi_kind], codec.basis(None, 0)
    if basis is None:
        basis = codec.layouts["wideband"].parse(codec.layouts["wideband"].pack(report))
    *cuts, whole = layout.lengths(report)
    for size in () if codec.needs_srs or codec.symbols(1) else cuts:
        try:
            if codec.decode([layout.parse(layout.pack(report)[:size], basis)]).any():
                return size
        except ReportError:
            continue
    return whole


def _probes(codec: Codec) -> Complex:
    """[probe, interval, layer, subband, port]: plane waves of falling power."""
    book, rng = codec.codebook, np.random.default_rng(0)
    shape = _PROBES, book.layers, _PATHS
    sizes = book.subbands, book.panel.polarisations, book.panel.columns, book.panel.rows
    waves = [np.exp(2j * np.pi * rng.random((*shape, 1)) * np.arange(size)) for size in sizes]
    channel = np.einsum("p,ulps,ulpa,ulpc,ulpr->ulsacr", 0.7 ** np.arange(_PATHS), *waves)
    probes: Complex = channel.reshape(_PROBES, 1, book.layers, book.subbands, -1)
    return probes.repeat(book.intervals, axis=1)
