"""Work built on schemes and runs: evaluation, audits, sweeps, figures and reports."""
