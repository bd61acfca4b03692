"""What several test modules need: outside data, quick channels and golden files."""

from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
GOLDEN = ROOT / "tests" / "golden"


def shared(name):
    """The path of a file of outside reference data. The test is skipped where it is absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the outside reference data ../shared/{name} is absent")
    return path


def gaussian(seed, *shape):
    """Independent CN(0, 1) entries."""
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def multipath(seed, users, subbands=25, columns=8, rows=2, polarisations=2, paths=6):
    """Channels [user, subband, antenna] of a few plane waves with falling powers."""
    rng = np.random.default_rng(seed)

    def ramp(size, spread):
        return np.exp(
            2j * np.pi * rng.uniform(-spread, spread, (users, paths, 1)) * np.arange(size)
        )

    gains = gaussian(rng, users, paths, polarisations) * 0.7 ** np.arange(paths)[:, None]
    waves = gains, ramp(subbands, 0.15), ramp(columns, 0.4), ramp(rows, 0.1)
    return np.einsum("ulp,uls,ulc,ulr->uspcr", *waves, optimize=True).reshape(users, subbands, -1)
