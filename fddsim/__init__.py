"""A gNB/UE feedback simulator for FDD massive MIMO, from a UE's bits to cell throughput.

The names in `__all__` are the whole public API. Each is imported on first use, so that the
command line starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fddsim.version import __version__ as __version__

if TYPE_CHECKING:
    from fddsim.base.errors import InputError, ReportError
    from fddsim.bs.precoder import register_precoder
    from fddsim.bs.scheduler import register_scheduler
    from fddsim.messages.fields import Field, Repeat, Section
    from fddsim.messages.layout import Layout
    from fddsim.offline.auditing import audit, audit_reports
    from fddsim.offline.encoding import encode
    from fddsim.offline.evaluation import evaluate
    from fddsim.offline.horizon import evaluate_prediction
    from fddsim.offline.loading import load_channels
    from fddsim.offline.reports import decode
    from fddsim.phy.angle_delay import Duplex, SrsInfo
    from fddsim.phy.estimators import Pilots, register_estimator
    from fddsim.phy.uci.coding import uci_decode, uci_encode
    from fddsim.reporting.library import compare, plots, report
    from fddsim.schemes.checking import check_scheme
    from fddsim.schemes.codebook import Codebook
    from fddsim.schemes.definition import SchemeOptions, register_scheme
    from fddsim.schemes.encoder import Encoder
    from fddsim.schemes.learned.functions import register_functions
    from fddsim.schemes.scheme import parse_scheme
    from fddsim.schemes.tracker import Tracker
    from fddsim.schemes.uplink import UplinkCodebook, UplinkInput
    from fddsim.sim.channel_export import generate_channels
    from fddsim.sim.running import run
    from fddsim.sim.scenario import Scenario, load_scenario
    from fddsim.sim.simulation import Simulation
    from fddsim.sweeps.estimate import dry_run
    from fddsim.sweeps.sweeping import sweep
    from fddsim.ue.prediction.predictor import History, register_predictor

__all__ = [
    "Codebook",
    "Duplex",
    "Encoder",
    "Field",
    "History",
    "InputError",
    "Layout",
    "Pilots",
    "Repeat",
    "ReportError",
    "Scenario",
    "SchemeOptions",
    "Section",
    "Simulation",
    "SrsInfo",
    "Tracker",
    "UplinkCodebook",
    "UplinkInput",
    "audit",
    "audit_reports",
    "check_scheme",
    "compare",
    "decode",
    "dry_run",
    "encode",
    "evaluate",
    "evaluate_prediction",
    "generate_channels",
    "load_channels",
    "load_scenario",
    "parse_scheme",
    "plots",
    "register_estimator",
    "register_functions",
    "register_precoder",
    "register_predictor",
    "register_scheduler",
    "register_scheme",
    "report",
    "run",
    "sweep",
    "uci_decode",
    "uci_encode",
]

_MODULES = {
    "bs.precoder": ["register_precoder"],
    "sim.simulation": ["Simulation"],
    "bs.scheduler": ["register_scheduler"],
    "schemes.codebook": ["Codebook"],
    "schemes.uplink": ["UplinkCodebook", "UplinkInput"],
    "phy.angle_delay": ["Duplex", "SrsInfo"],
    "schemes.tracker": ["Tracker"],
    "base.errors": ["InputError", "ReportError"],
    "messages.fields": ["Field", "Repeat", "Section"],
    "messages.layout": ["Layout"],
    "schemes.checking": ["check_scheme"],
    "schemes.definition": ["SchemeOptions", "register_scheme"],
    "schemes.learned.functions": ["register_functions"],
    "schemes.scheme": ["parse_scheme"],
    "sim.channel_export": ["generate_channels"],
    "sim.running": ["run"],
    "sim.scenario": ["Scenario", "load_scenario"],
    "offline.auditing": ["audit", "audit_reports"],
    "offline.encoding": ["encode"],
    "offline.evaluation": ["evaluate"],
    "offline.horizon": ["evaluate_prediction"],
    "offline.loading": ["load_channels"],
    "offline.reports": ["decode"],
    "phy.estimators": ["Pilots", "register_estimator"],
    "phy.uci.coding": ["uci_decode", "uci_encode"],
    "sweeps.sweeping": ["sweep"],
    "sweeps.estimate": ["dry_run"],
    "reporting.library": ["compare", "plots", "report"],
    "schemes.encoder": ["Encoder"],
    "ue.prediction.predictor": ["History", "register_predictor"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"fddsim.{module}"), name)
    raise AttributeError(f"module 'fddsim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
