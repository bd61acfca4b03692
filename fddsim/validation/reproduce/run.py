"""One run: measure, judge the claims, and write the folder."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fddsim.base.errors import InputError
from fddsim.base.outputs import (
    PLOT,
    FileKind,
    atomic_folder,
    check_new_folder,
    check_replaceable,
)
from fddsim.base.progress import Progress, silent
from fddsim.channel.files import ChannelSet
from fddsim.reporting.figures.chart import save_chart
from fddsim.validation.reproduce.charts import Chart, make_charts
from fddsim.validation.reproduce.claims import paper_claims
from fddsim.validation.reproduce.experiments import run_experiments
from fddsim.validation.reproduce.plan import Plan, Users, check_panel, paper_channels, pick_users
from fddsim.validation.reproduce.verdicts import RULE, Finding, judge
from fddsim.version import __version__

HEADINGS = ("Claim", "Quantity", "Needs", "Measured", "Case", "Cases holding", "Verdict")
_CLAIM_COLUMNS = (
    *("figure", "claim", "quantity", "needs", "case", "measured", "low", "high", "samples"),
    *("cases", "cases_holding", "verdict"),
)
_CLAIMS = FileKind("the claims", rb"# The paper's claims\s+fddsim ")
_TABLE = FileKind("a table", rb"(figure,claim|panel,curve),[^\n]*,low,high")
_FIGURES = (
    *(f"{part}-distortion" for part in ("vector", "projection", "subband", "overall")),
    *("bound-gap", "spectral-efficiency"),
)


def check_folder(folder: Path, force: bool) -> None:
    """Refuse, before any work, a folder where anything but earlier figures would be replaced."""
    check_new_folder(folder, force)
    table = _TABLE if _CLAIMS.matches(folder / "claims.md") else None
    kinds = {"claims.md": _CLAIMS, "claims.csv": table}
    for name in _FIGURES:
        kinds |= {
            f"{name}.csv": table,
            f"{name}.png": table and PLOT,
            f"{name}.pdf": table and PLOT,
        }
    check_replaceable(folder, kinds)


@dataclass(frozen=True)
class Reproduction:
    """The figures and verdicts of one run."""

    setting: str
    charts: list[Chart]
    findings: list[Finding]
    notes: list[str]

    def table(self) -> list[list[str]]:
        """The claims as text, under `HEADINGS`."""
        return [
            [
                f.claim.text,
                f.claim.quantity,
                f.claim.needs,
                _measured(f),
                f.case,
                f"{f.cases_holding} of {len(f.claim.cases)}",
                f.verdict,
            ]
            for f in self.findings
        ]

    def records(self) -> list[dict[str, Any]]:
        """The claims as in claims.csv."""
        records = []
        for f in self.findings:
            claim, figures = f.claim, vars(f.estimate).values() if f.estimate else [None] * 4
            row = [claim.figure, claim.text, claim.quantity, claim.needs, f.case, *figures]
            row += [len(claim.cases), f.cases_holding, f.verdict]
            records.append(dict(zip(_CLAIM_COLUMNS, row, strict=True)))
        return records

    def write(self, folder: Path) -> None:
        """Put every file in `folder`, or none."""
        with atomic_folder(folder) as draft:
            for chart in self.charts:
                save_chart(chart.plots, [draft / f"{chart.name}.{kind}" for kind in ("png", "pdf")])
                _write_csv(draft / f"{chart.name}.csv", chart.columns, chart.rows)
            _write_csv(draft / "claims.csv", _CLAIM_COLUMNS, [r.values() for r in self.records()])
            (draft / "claims.md").write_text(self._markdown(), encoding="utf-8")

    def _markdown(self) -> str:
        rows = [HEADINGS, ["---"] * len(HEADINGS), *self.table()]
        table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        notes = "\n".join(f"- {note}" for note in self.notes)
        parts = ["# The paper's claims", self.setting, RULE, table, notes]
        return "\n\n".join(filter(None, parts)) + "\n"


def reproduce(
    channels: ChannelSet | None, plan: Plan, seed: int = 1, progress: Progress = silent
) -> Reproduction:
    """Measure the paper's figures on `channels`, or on its set-up from the built-in generator."""
    if seed < 0:
        raise InputError(f"expected --seed of 0 or more, got {seed}. Use another.")
    source = "a channel file"
    if channels is None:
        source = "the built-in generator"
        # The paper has 30 subbands in its distortion figures and 25 in its rate figure.
        channels = paper_channels(plan.wideband_users + plan.training_users, 30, seed)
        rate_channels = paper_channels(plan.rate_users, 25, seed)
    else:
        check_panel(channels)
        rate_channels, plan = channels, plan.for_channels(channels)
    users, panel = pick_users(channels, rate_channels, plan), channels.panel
    del channels, rate_channels  # Generated ones are large, and `users` has what is needed.
    results = run_experiments(users, panel, plan, seed, progress)
    setting = (
        f"fddsim {__version__} on {source}, array {panel}, seed {seed}. {_counts(users, plan)}"
    )
    findings = [judge(claim) for claim in paper_claims(results)]
    return Reproduction(setting, make_charts(results), findings, results.notes)


def _counts(users: Users, plan: Plan) -> str:
    subband, overall = (
        min(n, len(users.distortion)) for n in (plan.subband_users, plan.overall_users)
    )
    return (
        f"Users: {len(users.wideband)} for the wideband figures and {len(users.training)} others "
        f"for training, {subband} for subband distortion, {overall} for overall distortion and "
        f"the bound, {len(users.rates)} for spectral efficiency."
    )


def _measured(finding: Finding) -> str:
    if (e := finding.estimate) is None:
        return "-"
    form = ".1f" if "%" in finding.claim.quantity else ".4f"
    return f"{e.value:{form}} ({e.low:{form}} to {e.high:{form}})"


def _write_csv(path: Path, columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([f"{v:.6g}" if isinstance(v, float) else v for v in row] for row in rows)
