"""Trying a scenario's ONNX model on that scenario's channels, before its run."""

import warnings

from fddsim.base.errors import InputWarning
from fddsim.phy.eigenvectors import combine
from fddsim.schemes.learned.trial import is_onnx, warn_of_model
from fddsim.schemes.scheme import Scheme
from fddsim.sim.channel_export import generate_channels
from fddsim.sim.scenario import Scenario

_USERS = 32


def try_model(scenario: Scenario, scheme: Scheme) -> None:
    """Warn if `scheme` is an ONNX model whose options do not suit the channels of slot 0."""
    if not is_onnx(scheme):
        return
    users = None if scenario.channel.model == "file" else _USERS
    # The run itself gives any warning about the channels.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        channels = generate_channels(scenario, users=users)[:_USERS]
    users, points, ports = len(channels), scenario.carrier.points, channels.shape[-1]
    # A subband's frequency points are combined as further receive antennas are.
    rows = channels.reshape(users, -1, scheme.subbands, points, ports).swapaxes(2, 3)
    warn_of_model(scheme, combine(rows.reshape(users, -1, scheme.subbands, ports))[:, 0])
