"""The urban macro and urban micro channels of 3GPP TR 38.901 V16.1."""

from fddsim.channel.tr38901.drop import Drop
from fddsim.channel.tr38901.urban import UrbanChannel

__all__ = ["Drop", "UrbanChannel"]
