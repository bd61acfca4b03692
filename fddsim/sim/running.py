"""Running a whole scenario, with or without logs."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from fddsim.base.errors import InputError
from fddsim.base.progress import Progress, progress_bar
from fddsim.sim.folder import check_run_folder, run_draft, write_description
from fddsim.sim.outcome import warn_of_outcome
from fddsim.sim.scenario import Scenario
from fddsim.sim.setup import Setup
from fddsim.sim.simulation import Simulation
from fddsim.sim.summary import Summary

_PROGRESS_USER_SLOTS = 320  # Between two calls of `progress`, which so take no time to speak of.


def run(
    scenario: Scenario | Setup | str | Path = "default",
    *,
    out: str | Path | None = None,
    force: bool = False,
    progress: Progress | None = None,
    cores: int | None = None,
    logs: bool = False,
    trace: int | Iterable[int] = (),
) -> Summary:
    """Simulate a scenario, a scenario file or a bundled scenario.

    With `out`, the logs go to that folder, which must be empty unless `force` is set. With `logs`,
    the result has them as tables, in `summary.logs`. `trace` names one UE or several to follow
    slot by slot, in `summary.logs.trace` and the folder's `trace.parquet`.
    A terminal or a notebook shows a progress bar, unless `progress` is given, which is called with
    the slots done and the slots in all. A network uses `cores` threads, by default one for each
    core, and its result does not depend on their number.

    >>> summary = run(Scenario(slots=10, channel={"users": 4}, carrier={"subbands": 2}), trace=3)
    >>> summary.reports_used, summary.logs.trace["not_served"][0].as_py()
    (12, 'no CSI')
    """
    traced = list(dict.fromkeys(trace if isinstance(trace, Iterable) else [trace]))
    if out is not None:
        check_run_folder(Path(out), force, scenario, traced=bool(traced))
    simulation = Simulation(scenario, cores=cores)
    for ue in traced:
        if ue not in range(users := simulation.setup.users):
            raise InputError(f"cannot trace UE {ue!r}: the run has UEs 0 to {users - 1}. Name one.")
    slots, stride = (
        simulation.scenario.slots,
        max(_PROGRESS_USER_SLOTS // simulation.setup.users, 1),
    )
    with ExitStack() as folder_stack, progress_bar("Slots", progress) as progress:
        draft = None if out is None else folder_stack.enter_context(run_draft(Path(out)))
        with ExitStack() as stack, simulation.using_cores():
            log = None
            if draft or logs or traced:
                from fddsim.sim.logs import Logs  # Parquet is slow to import.

                log = Logs(simulation, stack, draft, logs, [int(ue) for ue in traced])
            for result in simulation:
                if log:
                    log.add(result)
                if simulation.slot % stride == 0 or simulation.slot == slots:
                    progress(simulation.slot, slots)
            if log:
                log.finish()
        summary = simulation.summary()
        if draft is not None:
            write_description(draft, simulation.scenario.with_files_moved(Path.absolute), summary)
    warn_of_outcome(simulation, summary)
    return summary.with_logs(log.tables()) if log and (logs or traced) else summary
