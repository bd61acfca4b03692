"""What the search found, as the fields of a report."""

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Int
from fddsim.schemes.sdp.codebook.atoms import AXES
from fddsim.schemes.sdp.codebook.codes import FAR
from fddsim.schemes.sdp.codebook.joint import JointCodebook
from fddsim.schemes.sdp.codebook.report import SdpCodebook
from fddsim.schemes.sdp.encoder.pursuit import MOVE, PARENT
from fddsim.schemes.sdp.encoder.rounding import Rounded


def place_fields(codebook: SdpCodebook, precision: int, choices: Int) -> Values:
    """The fields that place the atoms of `choices` [atom, COLUMNS]."""
    values: Values = {"precision": precision}
    for atom, choice in enumerate(choices.tolist()):
        if atom:
            values[f"move_{atom}"] = choice[MOVE]
        if atom > 1 and not choice[MOVE] & FAR:
            values[f"parent_{atom}"] = choice[PARENT]
        move = choice[MOVE] if atom else codebook.first_move
        for axis, name in enumerate(AXES):
            if move >> axis & 1:
                values[f"{name}_{atom}"] = choice[axis]
    return values


def gain_fields(codebook: SdpCodebook, rounded: Rounded) -> Values:
    """The fields of the gains."""
    dual, joint = codebook.panel.polarisations == 2, isinstance(codebook, JointCodebook)
    values: Values = {}
    if dual:
        for layer, rotation in enumerate(rounded.rotations):
            values[f"rotation_{layer}" if joint else "rotation"] = rotation
        values["balance"] = rounded.balance
    for entry, (first, second, *points) in enumerate(rounded.fields.tolist()):
        key = f"{entry // codebook.layers}_{entry % codebook.layers}" if joint else entry
        values[f"level_{key}"] = level = max(first, second)
        if dual and level:
            values[f"split_{key}"] = level + first - second
        values[f"first_{key}"] = points[0]
        if dual:
            values[f"second_{key}"] = points[1]
    return values
