"""Warnings about a finished run whose figures would mislead."""

import math
import warnings
from collections.abc import Iterator

from fddsim.base.errors import InputWarning
from fddsim.sim.scenario import Scenario
from fddsim.sim.simulation import Simulation
from fddsim.sim.summary import Summary
from fddsim.sim.traffic import File

_NAMED_USERS = 8
FEWEST_FILES = 40
"""For a 5th percentile, which then has two files under it."""


def warn_of_outcome(simulation: Simulation, summary: Summary) -> None:
    """Say so if a run left users out, carried nothing, had few files, or had not settled."""
    for message in _findings(simulation, summary):
        warnings.warn(message, InputWarning, stacklevel=3)


def _findings(simulation: Simulation, summary: Summary) -> Iterator[str]:
    scenario, traffic = simulation.scenario, simulation.traffic
    if left_out := simulation.totals.without_csi():
        more = ", ..." if len(left_out) > _NAMED_USERS else ""
        yield (
            f"{len(left_out)} of {summary.users} users never had CSI at the base station, and got "
            f"nothing (UE {', '.join(map(str, left_out[:_NAMED_USERS]))}{more}). Look at "
            f"{_uplink_keys(scenario)}, or run more slots."
        )
    if summary.throughput_mbps == 0:
        yield f"the run carried nothing: {_why_nothing(scenario, summary)}"
        return
    if scenario.traffic.model == "full-buffer":
        return
    if (finished := summary.upt_files - summary.upt_unfinished_files) < FEWEST_FILES:
        yield (
            f"the UPT figures rest on {summary.upt_files} files, of which {finished} finished. "
            f"That is too few for a percentile, which needs {FEWEST_FILES}. Raise slots."
        )
    files = [*simulation.totals.files, *traffic.unfinished(summary.slots)]
    quarter = (summary.slots - summary.warmup_slots) / 4
    early = _open_files(files, summary.warmup_slots, quarter, scenario.carrier.slot_ms)
    late = _open_files(files, summary.slots - quarter, quarter, scenario.carrier.slot_ms)
    # In a steady state the count varies by about its square root, or a few times that under load.
    if late - early > 2 + 2.5 * math.sqrt((early + late) / 2):
        yield (
            f"the backlog is still growing, from {early:.0f} open files after the warm-up to "
            f"{late:.0f} at the end, so UPT depends on the run's length. Lower "
            "traffic.files_per_second, or raise warmup_slots."
        )
    if traffic.files_delayed:
        yield (
            f"{traffic.files_delayed} files found every UE of their sector busy, and waited. "
            "Raise channel.users, which FTP model 1 uses as the places for new users."
        )


def _open_files(files: list[File], start: float, slots: float, slot_ms: float) -> float:
    """The mean number of open files over so many `slots` from `start`."""
    spans = ((file.arrival_slot, file.arrival_slot + file.delay_ms / slot_ms) for file in files)
    return sum(max(min(end, start + slots) - max(first, start), 0) for first, end in spans) / slots


def _why_nothing(scenario: Scenario, summary: Summary) -> str:
    if scenario.traffic.model != "full-buffer" and not summary.files_arrived:
        return "no file arrived. Raise slots or traffic.files_per_second."
    if summary.reports_sent == summary.reports_in_flight:
        return "it ended before a report arrived. Raise slots, or lower feedback.delay."
    if not summary.reports_used:
        return f"no report was used. Look at {_uplink_keys(scenario)}."
    return "it needs an SNR that allows the lowest MCS, and data to send after the warm-up."


def _uplink_keys(scenario: Scenario) -> str:
    if scenario.uplink.model == "pipe":
        return "feedback.budget_bits, loss and bit_error_rate"
    return "the uplink's SINR in users.parquet, uplink.prbs and uplink.max_share"
