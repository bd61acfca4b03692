"""The dry run's arithmetic, on a clock that counts work. benchmarks/dry_run.py times real ones."""

import pytest

import fddsim
from fddsim.sim.simulation import Simulation
from fddsim.sweeps import estimate

pytestmark = pytest.mark.filterwarnings("ignore::fddsim.base.errors.InputWarning")


@pytest.fixture
def work(monkeypatch):
    """The processor time so far: each slot takes 0.1, and 1 more for each user that is served."""
    spent, step = [0.0], Simulation.step

    def counted(simulation):
        result = step(simulation)
        spent[0] += 0.1 + (result.decisions.pdsch.blocks["layers"] > 0).sum()
        return result

    monkeypatch.setattr(Simulation, "step", counted)
    monkeypatch.setattr(estimate.time, "process_time", lambda: spent[0])
    return spent


FILES = """seeds = 3
{loads}
[set]
slots = 1200
channel.users = 12
link.snr_db = 5
traffic = {{ model = "{model}", file_bytes = 500_000, files_per_second = {rate} }}
[vary]
feedback.delay = [0, 1]
"""


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(FILES.format(loads="", model="ftp", rate=0.4), marks=pytest.mark.validate),
        FILES.format(loads="", model="ftp1", rate=5),
        pytest.param(
            FILES.format(loads="utilisations = [0.6]", model="ftp1", rate=1),
            marks=pytest.mark.validate,
        ),
        "[vary]\nslots = [50, 200]\nscheduler.max_users = [1, 2, 4]\nlink.snr_db = [0, 10, 20]",
    ],
    ids=["ftp", "ftp1", "utilisation", "full buffer"],
)
def test_the_estimate_is_within_a_factor_of_two(study, client, tmp_path, work, text):
    estimated, before = fddsim.dry_run(study(text)).cpu_seconds, work[0]
    fddsim.sweep(study(text), tmp_path / "out", client=client)
    assert 0.5 < estimated / (work[0] - before) < 2


def test_a_precision_gives_the_time_at_its_cap_too(cli, study, work):
    path = study("seeds = 3\nvary.link.snr_db = [0, 10]\n[precision]\npoints = 1\nmax_seeds = 12")
    found = cli("sweep", path, "--dry-run").out
    assert "3, and up to 12 for the precision" in found
    assert str(dry := fddsim.dry_run(path)) == found.rstrip()
    assert dry.max_cpu_seconds == pytest.approx(4 * dry.cpu_seconds)
