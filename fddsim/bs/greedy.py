"""Greedy choice of UEs and layers under zero-forcing, for the largest weighted sum rate.

With unit-norm estimates and their Gram matrix G, stream i keeps the share 1 / G^-1[i, i] of its
beam. Adding a stream updates G^-1 by its Schur complement, so trying a candidate needs no inverse.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.threads import share, split_evenly
from fddsim.bs.csi_store import LEAST_COUPLING, Csi
from fddsim.bs.outer_loop import MOST_LAYERS
from fddsim.bs.scheduler import Scheduler, SchedulerInput
from fddsim.messages.control import NOBODY, ServingCells
from fddsim.phy.vectors import Bool, Complex, Int, Real, Records

CONTENDER = np.dtype(
    [
        ("ue", np.int64),
        ("weight", float),
        ("gain", float, MOST_LAYERS),  # As in the outer loop's corrections.
        ("leakage", float, MOST_LAYERS),
        ("rank", np.int64),
        ("layers", np.int64),  # On each of its subbands, or 0 until its first one settles that.
        ("demand", float),  # The bit/s/Hz, summed over subbands, that would empty its queue.
        ("snr", float),  # On the subband in hand.
        ("placed", np.int64),  # Its layers there so far.
        ("exposure", float),  # Its coupling to the other UEs' streams there, summed.
        ("bound", float),  # The most that its next layers could add there.
    ]
)
"""What the search knows of a UE that may be served."""

_PARALLEL = 1e-9
"""A layer with less of its power than this outside the chosen streams' span cannot join them."""

_LEAST_AVERAGE = 1e-6  # Gives a UE that was never served a finite weight.
_SPARE = 1.25  # A queue is given this much more than it is expected to need.
_SECTORS_IN_A_PIECE = 24  # Of the work that cores share.


class Selection(NamedTuple):
    """The streams chosen on a subband, and how each [contender, layer] relates to them."""

    chosen: Int
    """[stream]: its contender."""
    loss: Real
    """[stream]: the diagonal of G^-1."""
    outside: Real
    """[contender, layer]: its power outside their span."""
    overlap: Complex
    """[contender, layer, stream]: its inner products with them."""
    share: Complex
    """[contender, layer, stream]: G^-1 times those inner products."""
    coupling: Real
    """[contender, contender]"""
    reserved: Int
    """[max_users]: the contenders whose retransmissions ask for the subband, and then NOBODY."""
    turned: Real
    """[2 x port]: room for j times an estimate."""


class WeightedSumRate(Scheduler):
    """Fills each subband greedily for the largest weighted sum of the rates expected under ZF.

    If it is `fair`, a UE's weight is 1 over its average rate, and otherwise 1.
    """

    def __init__(self, cells: ServingCells, fair: bool) -> None:
        super().__init__(cells)
        self._fair = fair
        self._work: list[tuple[Records, Selection]] = []

    def __call__(self, state: SchedulerInput) -> Int:
        streams = np.empty(
            (len(state.sectors), state.reserved.shape[1], state.max_layers), np.int64
        )
        streams.fill(NOBODY)
        pieces = split_evenly(len(streams), _SECTORS_IN_A_PIECE)
        while len(self._work) < len(pieces):
            self._work.append(self._new_work(state))
        parts, top = state.csi.estimates.view(np.float64), 2.0**state.top_rate

        def schedule(piece: int) -> None:
            rows, (room, selection) = pieces[piece], self._work[piece]
            _schedule_sectors(
                state.sectors[rows],
                streams[rows],
                parts,
                state.csi,
                state.eligible,
                state.average_rate,
                self._fair,
                state.corrections,
                state.rank,
                state.reserved_layers,
                state.demand,
                self.cells.members,
                state.reserved,
                state.symbols,
                top,
                room,
                selection,
            )

        share(schedule, range(len(pieces)))
        return streams

    def _new_work(self, state: SchedulerInput) -> tuple[Records, Selection]:
        users, most = self.cells.members.shape[1], state.max_layers
        _, layers, _, ports = state.csi.estimates.shape
        return np.zeros(users, CONTENDER), Selection(
            chosen=np.zeros(most, np.int64),
            loss=np.zeros(most),
            outside=np.zeros((users, layers)),
            overlap=np.zeros((users, layers, most), complex),
            share=np.zeros((users, layers, most), complex),
            coupling=np.zeros((users, users)),
            reserved=np.zeros(state.reserved.shape[2], np.int64),
            turned=np.zeros(2 * ports),
        )


POLICIES = {
    "proportional-fair": partial(WeightedSumRate, fair=True),
    "max-rate": partial(WeightedSumRate, fair=False),
}


@compiled
def _schedule_sectors(
    sectors: Int,
    streams: Int,
    parts: Real,
    csi: Csi,
    eligible: Bool,
    average_rate: Real,
    fair: bool,
    corrections: Records,
    rank: Int,
    reserved_layers: Int,
    demand: Real,
    members: Int,
    reserved: Int,
    symbols: Real,
    top: float,
    room: Records,
    selection: Selection,
) -> None:
    """Fill `streams` [row, subband, stream] for `sectors` [row]. `parts` is the estimates as reals.

    A retransmission that has `reserved` subbands gets those and no others. A UE has the same
    layers on all its subbands.
    """
    for row in range(len(sectors)):
        sector, count = sectors[row], 0
        for ue in members[sector]:
            if ue != NOBODY and eligible[ue]:
                user = room[count]
                user["ue"], user["rank"] = ue, rank[ue]
                user["weight"] = 1 / (average_rate[ue] + _LEAST_AVERAGE) if fair else 1.0
                for layer in range(MOST_LAYERS):
                    user["gain"][layer] = corrections[ue]["gain"][layer]
                    user["leakage"][layer] = corrections[ue]["leakage"][layer]
                # A retransmission needs subbands even if no new data waits.
                user["layers"] = reserved_layers[ue]
                user["demand"] = math.inf if reserved_layers[ue] else _SPARE * demand[ue]
                count += 1
        users = room[:count]
        for i in range(count):
            for j in range(count):
                selection.coupling[i, j] = csi.coupling[
                    users[i]["ue"], csi.in_sector[users[j]["ue"]]
                ]
        for subband in range(streams.shape[1]):
            _find_reserved(users, reserved[sector, subband], selection.reserved)
        for subband in range(streams.shape[1]):
            _find_reserved(users, reserved[sector, subband], selection.reserved)
            for i in range(count):
                user = users[i]
                user["snr"], user["placed"], user["exposure"] = csi.snr[user["ue"], subband], 0, 0.0
                for layer in range(selection.outside.shape[1]):
                    selection.outside[i, layer] = 1.0
            kept = _fill_subband(parts, subband, users, symbols[sector], top, selection)
            _write_streams(users, selection, kept, top, streams[row, subband])


@compiled
def _find_reserved(users: Records, reserved: Int, contenders: Int) -> None:
    """Put the UEs `reserved` into `contenders` as indices of `users`, and end their demand."""
    for place in range(len(reserved)):
        contenders[place] = NOBODY
        for i in range(len(users) if reserved[place] != NOBODY else 0):
            if users[i]["ue"] == reserved[place]:
                contenders[place], users[i]["demand"] = i, 0.0


@compiled
def _fill_subband(
    parts: Real, subband: int, users: Records, symbols: Real, top: float, selection: Selection
) -> int:
    """Add UEs until the sum rate falls, and say how many of the streams carry most.

    The second UE is where leakage sets in, so a fall there is not yet a reason to stop. Nor is a
    fall in `symbols` [streams], as more DMRS ports also serve the streams that follow.
    """
    count = kept = served = 0
    best = total = 0.0
    while count < len(selection.chosen):
        has_room = served < len(selection.reserved)
        forced = has_room and selection.reserved[served] != NOBODY
        index = (
            selection.reserved[served] if forced else _best(users, selection, count, has_room, top)
        )
        if index == NOBODY:
            break
        served += users[index]["placed"] == 0
        for _ in range(_step(users[index])):
            _add_stream(parts, subband, users, index, selection, count)
            count += 1
        previous, total = total, _sum_rate(users, selection, count, NOBODY, 0, top)
        if forced or total * symbols[count] > best:
            best, kept = total * symbols[count], count
        elif total <= previous and served != 2:
            break
    return kept


@compiled
def _step(user: np.void) -> int:
    """The layers that choosing `user` adds: its next one, or all if their number is settled."""
    if user["layers"]:
        return int(user["layers"] - user["placed"])
    return 1 if user["placed"] < user["rank"] else 0


@compiled
def _best(users: Records, selection: Selection, count: int, has_room: bool, top: float) -> int:
    """The contender whose next layers give the largest sum rate, or NOBODY.

    They are tried from the highest bound down, until none could win even if it cost the streams
    already chosen nothing but a share of the power.
    """
    any_fits = False
    for index in range(len(users)):
        user, step = users[index], _step(users[index])
        user["bound"] = -1.0
        fits = step > 0 and count + step <= len(selection.chosen)
        if fits and (has_room or user["placed"] > 0) and user["demand"] > 0 and user["snr"] > 0:
            own = _own_rate(user, selection.outside[index], count, step, top)
            user["bound"] = math.inf if user["placed"] and own >= 0 else own
            any_fits = True
    if not any_fits:
        return NOBODY
    at_most = _sum_rate(users, selection, count, NOBODY, 1, top)
    best, best_total = NOBODY, 0.0
    while True:
        index, own = 0, -1.0
        for other in range(len(users)):
            if users[other]["bound"] > own:
                index, own = other, users[other]["bound"]
        user = users[index]
        user["bound"] = -1.0
        if own < 0 or own + at_most <= best_total:
            return best
        if user["placed"]:
            own = _own_rate(user, selection.outside[index], count, _step(user), top)
        total = own + _sum_rate(users, selection, count, index, _step(user), top)
        if total > best_total:
            best, best_total = index, total


@compiled
def _stream_rate(
    user: np.void, layers: int, streams: int, loss: float, exposure: float, top: float
) -> float:
    """ln(1 + SINR) of one of `user`'s `layers` among `streams`, with zero-forcing's `loss` and so
    much more `exposure`. 1 + SINR counts up to `top`."""
    snr = user["snr"] * user["gain"][layers - 1]
    leaked = snr * user["leakage"][layers - 1] * (user["exposure"] + exposure)
    return math.log(min(1 + snr / (loss * (streams + leaked)), top))


@compiled
def _own_rate(user: np.void, outside: Real, count: int, step: int, top: float) -> float:
    """The weighted rate of `user`'s next `step` layers, or -1 if one of them cannot join."""
    total, layers = 0.0, user["placed"] + step
    for layer in range(user["placed"], layers):
        if outside[layer] < _PARALLEL:
            return -1.0
        total += _stream_rate(user, layers, count + step, 1 / outside[layer], 0.0, top)
    return float(user["weight"] * total)


@compiled
def _sum_rate(
    users: Records, selection: Selection, count: int, joining: int, step: int, top: float
) -> float:
    """The weighted rate of the `count` chosen streams once `step` layers of `joining` are added.

    With NOBODY for `joining`, those layers do as little harm as any can. A UE's layers are taken
    to be orthogonal to each other, which is exact for one.
    """
    total = 0.0
    for stream in range(count):
        own = selection.chosen[stream]
        user, loss = users[own], selection.loss[stream]
        for offset in range(step if joining != NOBODY else 0):
            layer = users[joining]["placed"] + offset
            share = selection.share[joining, layer, stream]
            loss += (share.real**2 + share.imag**2) / selection.outside[joining, layer]
        layers, exposure = user["placed"], step * LEAST_COUPLING
        if own == joining:
            layers, exposure = layers + step, 0.0
        elif joining != NOBODY:
            exposure = step * selection.coupling[joining, own]
        total += user["weight"] * _stream_rate(user, layers, count + step, loss, exposure, top)
    return total


@compiled
def _add_stream(
    parts: Real, subband: int, users: Records, index: int, selection: Selection, count: int
) -> None:
    """Make the next layer of contender `index` stream number `count`."""
    chosen, loss, outside, overlap, share, coupling, _, turned = selection
    ue, own = users[index]["ue"], users[index]["placed"]
    users[index]["placed"] += 1
    inverse = 1 / max(outside[index, own], _PARALLEL)
    chosen[count], loss[count] = index, inverse
    for i in range(count):
        loss[i] += (share[index, own, i].real ** 2 + share[index, own, i].imag ** 2) * inverse
    for other in range(len(users)):
        if other != index:
            users[other]["exposure"] += coupling[index, other]
    if count + 1 == len(chosen):
        return
    # Real sums vectorise and complex ones do not, so x^H y is found as x.y + j (jx).y.
    for port in range(len(turned) // 2):
        turned[2 * port] = -parts[ue, own, subband, 2 * port + 1]
        turned[2 * port + 1] = parts[ue, own, subband, 2 * port]
    for other in range(len(users)):
        user = users[other]
        for layer in range(user["placed"], user["layers"] or user["rank"]):
            real = imaginary = 0.0
            for part in range(len(turned)):
                entry = parts[user["ue"], layer, subband, part]
                real += parts[ue, own, subband, part] * entry
                imaginary += turned[part] * entry
            overlap[other, layer, count] = product = complex(real, imaginary)
            for i in range(count):
                product -= share[index, own, i].conjugate() * overlap[other, layer, i]
            share[other, layer, count] = newest = product * inverse
            for i in range(count):
                share[other, layer, i] -= share[index, own, i] * newest
            outside[other, layer] -= (product.real**2 + product.imag**2) * inverse


@compiled
def _write_streams(
    users: Records, selection: Selection, count: int, top: float, streams: Int
) -> None:
    """Write the first `count` streams UE by UE, and settle those UEs' layers and demand."""
    for user in users:
        user["placed"] = 0
    for stream in range(count):
        users[selection.chosen[stream]]["placed"] += 1
    written = 0
    for stream in range(count):
        user = users[selection.chosen[stream]]
        user["layers"] = user["layers"] or user["placed"]
        if user["demand"] < math.inf:
            rate = _stream_rate(user, user["layers"], count, selection.loss[stream], 0.0, top)
            user["demand"] -= rate / math.log(2)
        for _ in range(user["placed"]):
            streams[written] = user["ue"]
            written += 1
        user["placed"] = 0
