"""The docstrings' examples run as they would for a reader: with NumPy, in an empty folder."""

import pytest


@pytest.fixture(autouse=True)
def _as_for_a_reader(request):
    if isinstance(request.node, pytest.DoctestItem):
        import numpy

        from fddsim.bs.precoder import PRECODERS
        from fddsim.bs.scheduler import SCHEDULERS
        from fddsim.schemes.definition import SCHEMES
        from fddsim.ue.prediction.predictor import PREDICTORS

        patch = request.getfixturevalue("monkeypatch")
        for registry in (SCHEMES, SCHEDULERS, PRECODERS, PREDICTORS):
            patch.setattr(registry, "_registered", {})
        request.getfixturevalue("doctest_namespace")["np"] = numpy
        patch.chdir(request.getfixturevalue("tmp_path"))
