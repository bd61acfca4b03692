"""Compare feedback schemes in one cell, and on the same users without a protocol.

Run it with `python scenarios/compare_schemes.py`. Every scheme meets the same channels.
"""

import fddsim

SCHEMES = ["type1", "etype2", "ind-ext2", "swp-int5", "sdp:bits=280", "perfect"]

cell = fddsim.load_scenario("default", {"slots": 200, "link.rate": "mcs"})
channels = fddsim.generate_channels(cell)

print(f"{'scheme':14} {'bits':>6} {'distortion':>11} {'Mbit/s':>7} {'uplink kbit/s':>14}")
for alone in fddsim.evaluate(channels, SCHEMES):
    summary = fddsim.run(cell.replace({"feedback.scheme": alone.scheme}))
    print(
        f"{alone.scheme:14} {alone.bits:6.0f} {alone.distortion:11.3f} "
        f"{summary.throughput_mbps:7.1f} {summary.uplink_kbps:14.0f}"
    )
