"""`evaluate`: zero channels, layers, reconstructions from elsewhere, and values for each user."""

import json
import re
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

import fddsim
from fddsim.base.errors import InputError, InputWarning
from fddsim.offline.training.wideband import measured, projection_distortion
from fddsim.reporting.figures.tradeoff import distribution_plot
from fddsim.validation.reproduce.measure import distortions
from support import GOLDEN, gaussian, multipath, shared

H = multipath(1, 8, 6)


def figures(result):
    extra = [result.projection_distortion, *result.se.values(), *result.se_bound.values()]
    return [result.bits, result.sgcs, result.cosine, *extra]


@pytest.mark.parametrize("chunk_users", [4, 1000])
def test_zero_users_change_no_figure(monkeypatch, chunk_users):
    (alone,) = fddsim.evaluate(H, "swp-int5")
    monkeypatch.setattr("fddsim.channel.files.channel_set.CHUNK_USERS", chunk_users)
    blocked = np.insert(H, [0, 1, 1, 1, 1, 1, 1, 5], 0, axis=0)
    with pytest.warns(InputWarning, match="left out 8 of 16 users"):
        (result,) = fddsim.evaluate(blocked, "swp-int5")
    assert figures(result) == pytest.approx(figures(alone))
    assert (result.users, result.zero_users) == (8, 8)
    assert result.per_user["user"].tolist() == np.flatnonzero(blocked.any(axis=(1, 2))).tolist()


@pytest.mark.filterwarnings("ignore:.*carriers are null")
def test_zero_time_steps_and_subbands_change_no_figure():
    mine = H + 0.5 * gaussian(2, *H.shape)
    (alone,) = fddsim.evaluate(H, estimate=mine)
    padded = [np.insert(np.stack([x, 0 * x], 1), [0, 3], 0, axis=2) for x in (H, mine)]
    with pytest.warns(InputWarning, match="left out 80 of the users' 128 subband snapshots"):
        (result,) = fddsim.evaluate(padded[0], estimate=padded[1])
    assert [result.nmse, *figures(result)] == pytest.approx([alone.nmse, *figures(alone)])


def test_few_users_form_one_group_and_none_are_refused():
    with pytest.warns(InputWarning):
        (result,) = fddsim.evaluate(np.insert(H[:2], [0] * 5, 0, axis=0), "perfect")
    assert result.se == pytest.approx(fddsim.evaluate(H[:2], "perfect")[0].se)
    with pytest.raises(InputError, match="every channel .* is zero"):
        fddsim.evaluate(0 * H, "perfect")


def test_training_and_the_papers_measures_leave_out_zero_subbands():
    padded = np.insert(H, [0, 3], 0, axis=1)[:, None]
    schemes = [fddsim.parse_scheme("swp-int5", subbands=n) for n in (6, 8)]
    plain, holed = distortions(schemes[0], H[:, None]), distortions(schemes[1], padded)
    np.testing.assert_allclose(holed.overall, plain.overall)
    wideband = schemes[0].codebook.wideband
    outside = projection_distortion(
        wideband.structure, measured(padded), wideband.table.codewords(), "swp"
    )
    np.testing.assert_allclose(outside, plain.projection)


def test_a_ray_tracers_blocked_users(cli):
    folder = shared("channels/brought/blocked_users")
    blocked, clean = (
        cli("evaluate", folder / name, "--scheme", "type1", "--json")
        for name in ("channels.npy", "clean.npy")
    )
    assert blocked.json[0]["distortion"] == pytest.approx(clean.json[0]["distortion"])
    assert "left out 20 of 40 users" in blocked.err


def test_an_estimate_at_a_known_angle_and_scale():
    h, mine = np.zeros((2, 2, 3, 32), complex)
    h[..., 0], mine[0, :, 0], mine[0, :, 1], mine[1, :, 0] = 5e-9, 3e-9, 4e-9j, 5e-9
    (result,) = fddsim.evaluate(h, estimate=mine, bits=64)
    assert [result.sgcs, result.cosine, result.nmse, result.bits] == pytest.approx(
        [0.68, 0.8, 0.4, 64]
    )
    assert result.per_user["nmse"] == pytest.approx([0.8, 0])
    assert result.nmse_db == pytest.approx(-3.979, abs=1e-3)
    assert fddsim.evaluate(h, estimate=mine / 5e-9)[0].nmse is None
    json.dumps(asdict(fddsim.evaluate(h, estimate=h)[0]), allow_nan=False)


@pytest.mark.parametrize("as_eigenvectors", [False, True])
def test_each_layer_is_scored_against_its_own_eigenvector(as_eigenvectors):
    h = gaussian(3, 4, 1, 2, 5, 32)
    vectors = np.linalg.svd(h.swapaxes(2, 3), full_matrices=False)[2].swapaxes(2, 3)
    mine = vectors.copy()
    mine[:, :, 1] = 0.6 * vectors[:, :, 1] + 0.8 * vectors[:, :, 0]
    truth = vectors.astype(np.complex64) if as_eigenvectors else h
    for estimate in mine, mine[:, 0]:
        (result,) = fddsim.evaluate(truth, estimate=estimate)
        assert [result.sgcs, *result.sgcs_by_layer] == pytest.approx([0.68, 1, 0.36])
    assert fddsim.evaluate(truth, estimate=mine[:, 0, 0])[0].sgcs_by_layer == pytest.approx([1])


def test_a_layer_that_the_channel_lacks_is_not_scored():
    h = (H[:, None, None] * gaussian(4, 2, 1, 1)).astype(np.complex64)
    (result,) = fddsim.evaluate(h, "type2:rank=2")
    assert result.sgcs_by_layer == [pytest.approx(result.sgcs), None]


def test_decoded_reports_score_as_their_scheme_does():
    h = np.stack([H, multipath(5, 8, 6)], axis=1)[:, None]
    decoded = fddsim.decode(fddsim.encode(h, "type2:rank=2"))
    mine, scheme = fddsim.evaluate(h, "type2:rank=2", estimate=decoded)
    assert mine.sgcs_by_layer == pytest.approx(scheme.sgcs_by_layer)


def test_the_command_reads_both_files_alike_and_writes_each_user(cli):
    savemat("both.mat", {"H": H.T, "G": 0.9 * H.T})
    np.save("own.npy", 0.9 * H)
    command = "evaluate", "both.mat", "--variable", "H", "--axes", "antenna,subband,user"
    for estimate in ("both.mat", "--estimate-variable", "G"), ("own.npy",):
        (result,) = cli(*command, "--estimate", *estimate, "--json").json
        assert (result["nmse_db"], result["bits"]) == (pytest.approx(-20), None)
    outputs = "--per-user", "users.parquet", "--plot-users", "users.svg"
    command += ("--estimate", "own.npy", "--bits", 99, "--scheme", "type1", *outputs)
    _, type1 = cli(*command, "--json").json
    table = pq.read_table("users.parquet")
    assert table["scheme"].to_pylist() == ["estimate:own.npy"] * 8 + ["type1"] * 8
    assert np.mean(table["sgcs"][8:]) == pytest.approx(type1["sgcs"])
    assert table["nmse"].null_count == 8
    assert table.schema.equals(pq.read_schema(GOLDEN / "per-user-v1.parquet"), check_metadata=True)
    assert "estimate:own.npy, 99 bits" in Path("users.svg").read_text()
    assert "--force" in cli(*command).refusal


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Add --scheme SCHEME or --estimate FILE"),
        (["--scheme", "type1", "--bits", "9"], "Add --estimate"),
        (["--estimate", "h.npy", "--bits", "-1"], "--bits above 0"),
        (["--estimate", "few.npy"], "shape [8, 6, 32], or with fewer layers"),
        (["--estimate", "nan.npy"], "nan.npy holds NaN"),
    ],
)
def test_a_wrong_estimate_or_option_is_refused(cli, flags, message):
    for name, values in {"h": H, "few": H[1:], "nan": H * np.nan}.items():
        np.save(f"{name}.npy", values)
    assert message in cli("evaluate", "h.npy", *flags).refusal


def test_the_distribution_runs_from_the_worst_user_to_the_best():
    results = fddsim.evaluate(H, "type1")
    (line,) = distribution_plot(results).lines
    assert line.x == pytest.approx(sorted(results[0].per_user["sgcs"]))
    assert isinstance(results, list)
    assert "<th>sgcs</th>" in results._repr_html_()


def test_the_sgcs_table_comes_first_and_fits_80_columns(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    np.save("h.npy", H)
    long = str(fddsim.parse_scheme("swp-int5:search=refined,structure=full,oversampling=4"))
    schemes = "--scheme", "perfect", "swp-int5", long, "--estimate", "h.npy"
    out = cli("evaluate", "h.npy", *schemes, "--snr", 0, 10, 20, 30, 40, 50).out
    out = re.sub(r"\x1b\[\d+m", "", out)
    assert out.split()[:5] == ["Scheme", "Bits", "SGCS", "Distortion", "Cosine"]
    assert max(map(len, out.splitlines())) <= 80
    assert f"[4] {long}" in out
    assert out.count("swp-int5 [4]") == out.count("Scheme") == 4
