"""The paper's lemma, propositions and corollary, on the real schemes."""

import numpy as np
import pytest

import fddsim
from fddsim.phy.beams import orthonormalise
from fddsim.phy.vectors import chordal, hermitian, power, unit
from fddsim.schemes.modular.encoder.beam_search import strongest_direction
from support import gaussian, multipath, shared

CHANNEL = unit(multipath(5, 60, paths=10))


def parts(name):
    """The basis [user, K, antenna] and the estimates that the base station gets."""
    scheme = fddsim.parse_scheme(name)
    reports = [scheme.parse(user) for user in scheme.encode(CHANNEL)]
    return scheme.codebook.wideband.expand(reports).vectors, scheme.codebook.decode(reports)


def projection_distortion(basis):
    covariance = CHANNEL.swapaxes(1, 2) @ CHANNEL.conj() / CHANNEL.shape[1]
    columns = basis.swapaxes(1, 2)
    return 1 - np.trace(columns @ np.linalg.pinv(columns) @ covariance, axis1=1, axis2=2).real


def test_orthonormalisation_is_the_qr_decomposition():
    beams = unit(gaussian(0, 6, 16))
    q, r = np.linalg.qr(beams.T)
    assert np.allclose(orthonormalise(beams), (q * np.sign(np.diag(r))).T)


def test_power_iteration_finds_the_strongest_eigenvector():
    samples = gaussian(3, 200, 16, 40)
    covariances = samples @ hermitian(samples)
    strongest = np.linalg.eigh(covariances)[1][:, None, :, -1]
    assert chordal(strongest, strongest_direction(1e-30 * covariances)).max() < 1e-12
    assert not strongest_direction(np.zeros((1, 4, 4), complex)).any()


@pytest.mark.parametrize(("name", "isometry"), [("swp-int5", True), ("ind-ext2", False)])
def test_lemma_1_only_an_orthogonal_basis_keeps_chordal_distance(name, isometry):
    basis, _ = parts(name)
    x, y = gaussian(1, 60, 5, 8), gaussian(2, 60, 5, 8)
    assert np.allclose(chordal(x @ basis, y @ basis), chordal(x, y)) == isometry


@pytest.mark.parametrize("name", ["owp-ext2", "swp-int5", "ind-ext2", "swp-pcb:structure=full"])
def test_proposition_1_splits_the_distortion(name):
    basis, estimate = parts(name)
    inside = CHANNEL @ np.linalg.pinv(basis) @ basis
    subband = (power(inside) * chordal(inside, estimate)).mean(axis=1)
    assert np.allclose(
        chordal(CHANNEL, estimate).mean(axis=1), subband + projection_distortion(basis)
    )
    (result,) = fddsim.evaluate(CHANNEL, name)
    assert result.projection_distortion == pytest.approx(projection_distortion(basis).mean())
    assert result.subband_distortion == pytest.approx(subband.mean())


@pytest.mark.parametrize("name", ["owp-ext2", "owp-int5", "swp-int5", "swp-pcb"])
def test_corollary_1_bounds_the_distortion(name):
    basis, estimate = parts(name)
    overall = chordal(CHANNEL, estimate).mean(axis=1)
    subband = chordal(CHANNEL @ hermitian(basis), estimate @ hermitian(basis)).mean(axis=1)
    outside = projection_distortion(basis)
    assert np.all(outside <= overall + 1e-12)
    assert np.all(overall <= subband + outside + 1e-12)


@pytest.mark.parametrize("structure", ["b00b", "b+b-", "full"])
def test_proposition_2_sequential_selection_is_better_on_average(structure):
    ideal, swp, owp = (
        projection_distortion(parts(f"{name}structure={structure}")[0]).mean()
        for name in ("owp-int5:wideband=ideal,", "swp-int5:", "owp-int5:")
    )
    assert ideal < swp < owp


def test_the_rate_bound_lies_below_the_rate_and_meets_it_with_perfect_feedback():
    perfect, *others = fddsim.evaluate(CHANNEL, ["perfect", "swp-int5", "ind-ext2"])
    assert perfect.se_bound == pytest.approx(perfect.se, rel=1e-6)
    for result in others:
        assert all(result.se_bound[snr] < result.se[snr] for snr in result.se)
    assert others[0].se_bound["30"] > 0


def test_the_rate_bound_promises_nothing_to_users_with_one_channel():
    (twins,) = fddsim.evaluate(CHANNEL[[0, 0, 1, 2]], "perfect", snr_db=30)
    # Each twin has an SINR of nearly 1, which the bound leaves out.
    assert twins.se["30"] - twins.se_bound["30"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("name", "bits", "distortion", "se"),
    [
        ("perfect", 51200, 0, (1.501, 4.230, 7.474, 10.787)),
        ("ind-ext2", 656, 0.2733, (1.125, 2.909, 3.912, 4.129)),
        ("ind-ext2:m=7", 756, 0.2655, (1.136, 2.941, 3.963, 4.186)),
        ("indpi-ext2", 656, 0.2472, (1.164, 3.057, 4.192, 4.457)),
        ("owp-ext2", 656, 0.2117, (1.218, 3.207, 4.436, 4.730)),
        ("owp-int5", 656, 0.2079, (1.226, 3.230, 4.464, 4.756)),
        ("owp-int5:m=6", 756, 0.1862, (1.254, 3.324, 4.651, 4.980)),
        ("swp-ext2", 656, 0.1862, (1.254, 3.324, 4.655, 4.988)),
        ("swp-int5", 656, 0.1826, (1.260, 3.342, 4.673, 5.001)),
        ("swp-int5:m=6", 756, 0.1589, (1.291, 3.447, 4.889, 5.264)),
    ],
)
def test_an_independent_implementation_agrees_on_quadriga_channels(name, bits, distortion, se):
    (result,) = fddsim.evaluate(shared("channels/quadriga_s25.npy"), name)
    assert result.bits == bits
    assert result.distortion == pytest.approx(distortion, abs=3e-4)
    assert list(result.se.values()) == pytest.approx(se, rel=2e-3)


def test_projection_and_the_better_searches_on_quadriga_channels():
    names = ["owp-int5:wideband=ideal", "owp-int5", "swp-pcb", "swp-int5:search=refined"]
    ideal, owp, pcb, refined = fddsim.evaluate(shared("channels/quadriga_s25.npy"), names)
    projections = [result.projection_distortion for result in (ideal, owp, pcb)]
    assert projections == pytest.approx([0.0406, 0.1298, 0.0989], abs=3e-4)
    assert (ideal.bits, pcb.bits, refined.bits) == (None, 656, 656)
    assert pcb.distortion <= 0.160
    assert refined.distortion <= 0.155
