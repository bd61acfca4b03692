"""Paths that drift, against plane geometry."""

import numpy as np
import pytest

import fddsim
from fddsim.channel.generated import LIGHT_SPEED, Sampling
from fddsim.channel.tr38901 import links
from fddsim.channel.tr38901.fading import Fading
from fddsim.channel.tr38901.motion import Drifting, Tracks, scatterer_distance_m
from fddsim.channel.tr38901.rays import Rays
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import chordal, squared
from fddsim.sim.channels import CellChannels

SITE_M = np.array([[-40.0], [0], [0]])


def ray_from(aoa_deg, excess_m, direct=False):
    angles = np.radians([0, 90, aoa_deg, 90]).reshape(4, 1, 1)
    delay_s = np.array([[excess_m / LIGHT_SPEED]])
    return Rays(angles, np.ones((2, 2, 1, 1)), delay_s, [(1, 1)], direct)


@pytest.mark.parametrize(
    ("aoa_deg", "excess_m", "direct", "expected"),
    [
        (90, 40, False, 30),
        (0, 50, False, 25),
        (180, 20, False, 50),
        (90, 0, False, 10),
        (180, 0, True, 40),
    ],
)
def test_a_scatterer_lies_where_its_path_has_the_rays_delay(aoa_deg, excess_m, direct, expected):
    arrival = np.reshape([np.cos(np.radians(aoa_deg)), np.sin(np.radians(aoa_deg)), 0], (3, 1, 1))
    found = scatterer_distance_m(ray_from(aoa_deg, excess_m, direct), arrival, SITE_M)
    assert found.item() == pytest.approx(expected)


@pytest.mark.parametrize("radius_m", [np.inf, 10, -25])
def test_each_antenna_follows_its_path_length_at_every_frequency(radius_m):
    # The scatterer is at (0, 30), and the user sets off along +x at 10 m/s, facing +x.
    rays, sampling = ray_from(90, 40), Sampling(Panel(1, 1, 1), 1, 2, 4, 2.0, 20, 36, 1)
    tracks = Tracks(np.array([36.0]), np.zeros(1), np.zeros(1))
    motion = Drifting(rays, tracks, sampling, np.array([1 / radius_m]), SITE_M)
    ones = np.ones((1, 1, 4, 1), np.complex64)
    slots = np.array([0, 700, 2000.0])
    found = Fading(rays, ones, ones[:, :, 0], motion, sampling).at(slots)[:, 0, ::2, :, 0]

    turn = np.exp(1j * slots / 100 / radius_m)
    place = slots / 100 if radius_m == np.inf else 1j * radius_m * (1 - turn)
    length = np.abs(30j - place[:, None] - turn[:, None] * [0, 0.5j * sampling.wavelength_m])
    longer_s = (length - length[0])[..., None] / LIGHT_SPEED
    expected = np.exp(-2j * np.pi * (2e9 * longer_s + [-5e6, 5e6] * (longer_s + rays.delay_s)))
    np.testing.assert_allclose(found[:, 0], expected[:, 0], atol=1e-4)
    # The second pair shares the delay of the first.
    np.testing.assert_allclose(found[:, 1], expected[:, 1], atol=0.02)


def test_a_drifting_channel_starts_as_the_fixed_one_and_then_leaves_it():
    keys = {"speed_kmh": 30, "ue_antennas": 4, "indoor": 0, "condition": "nlos", "users": 8}
    fixed, drifting = (
        CellChannels(fddsim.Scenario(channel=keys | {"drift": drift}), 1).source
        for drift in (False, True)
    )
    np.testing.assert_allclose(drifting.block(0, 1), fixed.block(0, 1), atol=1e-5)
    apart = [chordal(fixed.block(slot, 1), drifting.block(slot, 1)).mean() for slot in (10, 1000)]
    assert apart[0] < 1e-3
    assert apart[1] > 0.4
    # A lone slot is summed exactly, and a block is interpolated.
    np.testing.assert_allclose(drifting.block(970, 60)[30:31], drifting.block(1000, 1), atol=1e-4)


def test_drift_parts_from_the_fixed_channel_as_a_turn_s_acceleration_says():
    """On an arc of curvature c, a ray at the angle a to the heading gains pi c v^2 t^2 sin(a) / l
    radians. With c uniform within 1 / R and rays from all round, the squared error is the square of
    pi v^2 t^2 / l, over 6 R^2. The bound leaves room for the rays' elevations, which lower it by
    about a tenth, for the scatterers' nearness, and for a mean over 400 users.
    """
    keys = {"speed_kmh": 30, "indoor": 0, "condition": "nlos", "users": 400, "turn_radius_m": 2}
    scenario = fddsim.Scenario(slots=21, channel=keys, carrier={"subbands": 2})
    fixed, drifting = (
        CellChannels(scenario.replace({"channel.drift": drift}), 1).source
        for drift in (False, True)
    )
    wavelength_m = 0.299792458 / scenario.carrier.frequency_ghz
    for slot in 10, 20:
        error = squared(drifting.block(slot, 1) - fixed.block(slot, 1)).mean()
        expected = (np.pi * (30 / 3.6 * slot / 1000) ** 2 / wavelength_m) ** 2 / (6 * 2**2)
        assert error / squared(fixed.block(slot, 1)).mean() == pytest.approx(expected, rel=0.25)


def test_users_see_their_site_where_the_map_has_it_and_turn_both_ways(monkeypatch):
    given = []
    monkeypatch.setattr(links, "Drifting", lambda *args: given.append(args[3:]) or Drifting(*args))
    keys = {"drift": True, "turn_radius_m": 50, "indoor": 0, "condition": "los", "users": 100}
    source = CellChannels(fddsim.Scenario(channel=keys), 1).source
    source.block(0, 1)
    [(curvature, site_m)] = given
    np.testing.assert_allclose(site_m.T, np.c_[-source.layout.users_m, np.full(100, 23.5)])
    assert np.quantile(50 * curvature, [0, 0.5, 1]) == pytest.approx([-1, 0, 1], abs=0.2)
