"""The network: its grid, its drop, attachment, and what `at` promises."""

import numpy as np
import pytest

import fddsim
from fddsim.base.errors import InputError, InputWarning
from fddsim.base.threads import using_cores
from fddsim.channel.topology import Topology
from fddsim.channel.tr38901 import fading
from fddsim.channel.tr38901.drop import drop_in_network
from fddsim.channel.tr38901.environment import Environment
from fddsim.phy.vectors import squared
from fddsim.sim.channels import CellChannels, check_channels, drops, open_network

ROOT3 = np.sqrt(3)
SMALL = {"network.sites": 7, "channel.users": 1, "array.columns": 2, "carrier.subbands": 2}


def small(**changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return fddsim.load_scenario("imt2020", SMALL | changes)


def everything(network):
    return np.ones(network.shape[:2], bool)


def dropped(users, sites=7, **choices):
    topology, seed = Topology(sites, 200), np.random.SeedSequence(1)
    return drop_in_network(Environment("uma", 2.0, **choices), topology, users, seed)


@pytest.mark.parametrize(
    ("sites", "shifts"),
    [
        (7, [(ROOT3, 2), (-ROOT3 / 2, 2.5), (-1.5 * ROOT3, 0.5)]),
        (19, [(1.5 * ROOT3, 3.5), (-ROOT3, 4), (-2.5 * ROOT3, 0.5)]),
    ],
)
def test_wrap_around_makes_every_site_the_centre(sites, shifts):
    topology = Topology(sites, 1.0)
    np.testing.assert_allclose(topology.shifts_m[1:], [*shifts, *np.negative(shifts)], atol=1e-9)
    seen = np.sort(np.linalg.norm(topology.offsets_m(topology.places_m), axis=2))
    rings = np.repeat([0, 1, ROOT3, 2], [1, 6, 6, 6])[:sites]
    np.testing.assert_allclose(seen, np.tile(rings, (sites, 1)), atol=1e-9)
    plain = Topology(sites, 1.0, wrap_around=False)
    assert np.linalg.norm(plain.offsets_m(plain.places_m), axis=2).max() > rings.max() + 0.9


def test_users_are_uniform_over_the_hexagons_outside_the_least_distance():
    drop, places = dropped(20_000, indoor=0)
    distance = drop.distance_m.reshape(-1, 7)
    assert np.bincount(distance.argmin(axis=1)) / 20_000 == pytest.approx(1 / 7, abs=0.01)
    nearest = distance.min(axis=1)
    assert (nearest.min(), nearest.max()) == pytest.approx((35, 200 / ROOT3), abs=1)
    area = ROOT3 / 2 * 200**2 - np.pi * 35**2
    assert np.mean(nearest < 100) == pytest.approx(np.pi * (100**2 - 35**2) / area, abs=0.01)
    np.testing.assert_array_equal(dropped(50, indoor=0)[1], places[:50])
    # Indoors the least distance is to the wall, which is 12.5 m away on average.
    indoors = dropped(20_000, indoor=1)[0].distance_m.reshape(-1, 7).min(axis=1)
    assert np.mean(indoors < 40) < 0.2 * np.mean(nearest < 40)
    assert dropped(500, max_distance_m=70)[0].distance_m.reshape(-1, 7).min(axis=1).max() <= 70


def test_a_user_has_one_floor_and_wall_and_each_site_its_own_shadowing():
    drop, _ = dropped(2000, penetration="low", outdoor_speed_kmh=30)
    for own in drop.height_m, drop.indoor, drop.heading_deg:
        assert (own[::7] == own.reshape(-1, 7).T).all()
    np.testing.assert_array_equal(drop.speed_kmh, np.where(drop.indoor, 3, 30))
    assert abs(np.corrcoef(drop.shadowing_db[::7], drop.shadowing_db[1::7])[0, 1]) < 0.07
    extra = dropped(2000, penetration="high")[0].path_loss_db - drop.path_loss_db
    assert np.ptp(extra.reshape(-1, 7), axis=1).max() < 1e-9


def test_the_depth_behind_a_legacy_wall_is_drawn_for_each_site():
    legacy, low = (
        dropped(500, indoor=1, condition="nlos", penetration=p)[0] for p in ("legacy", "low")
    )
    same = (legacy.distance_m == low.distance_m).reshape(-1, 7).all(axis=1)
    extra = (legacy.path_loss_db - low.path_loss_db).reshape(-1, 7)[same]
    assert extra.var(axis=1, ddof=1).mean() == pytest.approx(12.5**2 / 12, rel=0.1)


def test_without_wrap_around_the_far_sites_are_farther():
    def farthest(wrap_around):
        network = open_network(small(network__wrap_around=wrap_around, network__spacing_m=300))
        return network.attachment.links.drop.distance_m.max() / 300

    assert farthest(True) < (7 / 3) ** 0.5 < 2 < farthest(False)


def test_omnidirectional_sectors_serve_the_users_that_they_face():
    with pytest.warns(InputWarning, match="omnidirectional"):
        network = open_network(
            small(
                network__sites=1,
                channel__users=20,
                array__element="omni",
                array__port_rows=1,
                array__electrical_tilt_deg=None,
            )
        )
    x, y = network.layout.users_m.T
    np.testing.assert_array_equal(
        network.links[:, 0], (np.degrees(np.arctan2(y, x)) + 30) % 360 // 120
    )


def test_mixed_walls_and_cars():
    def loss(**choices):
        return dropped(10_000, 1, **choices)[0].path_loss_db

    low, high, mixed = (loss(indoor=1, penetration=p) for p in ("low", "high", "mixed"))
    assert ((mixed == low) | (mixed == high)).all()
    assert np.mean(mixed == high) == pytest.approx(0.2, abs=0.015)
    car = loss(indoor=0, in_car=0.5) - loss(indoor=0)
    assert np.mean(car != 0) == pytest.approx(0.5, abs=0.02)
    assert (car[car != 0].mean(), car[car != 0].std()) == pytest.approx((9, 5), abs=0.2)
    np.testing.assert_array_equal(loss(indoor=1, in_car=1), loss(indoor=1))


def test_links_go_to_the_strongest_sectors_and_have_their_mean_powers():
    fast = {"channel__speed_kmh": 500, "channel__outdoor_speed_kmh": 500}
    full, few = (open_network(small(network__interferers=n, **fast)) for n in ("all", 3))
    assert (full.shape, few.shape) == ((21, 21, 4, 4, 8), (21, 4, 4, 4, 8))
    assert (np.diff(full.links[:, 0]) >= 0).all()
    np.testing.assert_array_equal(few.links, full.links[:, :4])
    channels = np.array([full.at(37 * n, everything(full))[..., 0].copy() for n in range(60)])
    realised = squared(channels).mean(axis=(0, 3, 4))
    ranked = np.take_along_axis(full.port_power, full.links, axis=1)
    assert (np.diff(ranked) <= 0).all()
    assert np.abs(10 * np.log10(realised / ranked)).max() < 1.5
    np.testing.assert_array_equal(few.port_power, full.port_power)
    assert np.median(full.mean_power / ranked[:, 0]) == pytest.approx(8, rel=0.05)


def test_the_map_shows_users_in_front_of_their_sectors():
    outdoors = {"channel__indoor": 0, "channel__condition": "los", "channel__users": 30}
    network = open_network(small(network__sites=1, network__interferers=0, **outdoors))
    layout = network.layout
    facing = np.exp(1j * np.radians(layout.sector_deg[network.links[:, 0]]))
    off_axis = np.angle((layout.users_m @ [1, 1j]) / facing, deg=True)
    assert np.mean(np.abs(off_axis) < 62) > 0.95
    assert not layout.indoor.any()
    assert open_network(fddsim.Scenario(channel={"model": "rayleigh"})).layout is None
    assert open_network(fddsim.Scenario()).layout.users_m.shape == (16, 2)


@pytest.mark.parametrize("drift", [False, True])
def test_serving_links_are_exact_and_are_what_generate_channels_gives(drift):
    scenario = small(slots=40, channel__drift=drift)
    network = open_network(scenario)
    stored = fddsim.generate_channels(scenario, time=True)
    stored /= 10 ** (network.path_gain_db / 20).reshape(-1, 1, 1, 1, 1)
    for slot in 0, 1, 2, 39:
        found = network.at(slot, everything(network))[:, 0]
        np.testing.assert_allclose(found, stored[:, slot], atol=2e-4)


def test_an_interferer_is_held_for_a_tenth_of_a_doppler_cycle(monkeypatch):
    held = open_network(small())
    monkeypatch.setattr("fddsim.channel.tr38901.network.HOLD_CYCLES", 0)
    exact, indoor = open_network(small()), held.layout.indoor
    slots = [exact.at(slot, everything(exact))[:, 1:].copy() for slot in range(16)]
    for slot in 0, 7, 8, 15:
        found = held.at(slot, everything(held))[:, 1:]
        # At 4 GHz a cycle takes 90 slots at 3 km/h, and 9 at 30 km/h.
        np.testing.assert_array_equal(found[~indoor], slots[slot][~indoor])
        middle = (slots[slot // 8 * 8 + 3] + slots[slot // 8 * 8 + 4]) / 2
        assert squared(found - middle)[indoor].sum() < 1e-6 * squared(middle)[indoor].sum()


def test_a_link_does_not_depend_on_what_else_was_needed_or_on_the_cores(monkeypatch):
    whole = open_network(small())
    monkeypatch.setattr(fading, "_BATCH_BYTES", 500_000)
    rng = np.random.default_rng(0)
    with using_cores(2):
        sparse = open_network(small())
        for slot in 0, 3, 3, 9, 10, 30:
            needed = rng.random(whole.shape[:2]) < 0.3
            expected = whole.at(slot, everything(whole))[needed]
            np.testing.assert_array_equal(sparse.at(slot, needed)[needed], expected)


def test_users_at_rest_keep_their_channels():
    network = open_network(small(channel__speed_kmh=0))
    first = network.at(0, everything(network)).copy()
    same = (network.at(10**6, everything(network)) == first).all(axis=(1, 2, 3, 4))
    np.testing.assert_array_equal(same, network.layout.indoor)


@pytest.mark.parametrize("model", ["uma", "cdl-c", "rayleigh"])
def test_points_sample_the_band_as_more_subbands_would(model):
    def channels(subbands, points):
        carrier = {"subbands": subbands, "points": points}
        return fddsim.generate_channels(fddsim.Scenario(channel={"model": model}, carrier=carrier))

    np.testing.assert_array_equal(channels(3, 2), channels(6, 1))


def test_a_file_gives_points_too(tmp_path):
    np.save(tmp_path / "h.npy", np.ones((3, 48, 32), complex) * np.arange(48)[:, None])
    file = {"model": "file", "path": str(tmp_path / "h.npy"), "axes": "user,subcarrier,antenna"}
    scenario = fddsim.Scenario(channel=file, carrier={"subbands": 2, "points": 2})
    assert CellChannels(scenario, 1).at(0)[0, 0, :, 0].real.tolist() == [6, 18, 30, 42]
    with pytest.raises(InputError, match="expected 60 subbands, got 48.*carrier.points=1"):
        CellChannels(scenario.replace({"carrier.points": 30}), 1)


def test_repeated_drops_start_with_the_scenario_and_never_repeat():
    scenario = small(network__sites=1)
    parts = [next(drop.blocks())[1] for drop in drops(scenario, 520)]
    assert [len(part) for part in parts] == [3, 500, 17]
    np.testing.assert_array_equal(parts[0], fddsim.generate_channels(scenario))
    assert len(np.unique(np.concatenate(parts)[:, 0, 0, 0, 0])) == 520


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network.sites": 3}, "1, 7 or 19"),
        ({"network.interferers": -1}, 'a count of 0 or more, or "all"'),
        ({"network.spacing_m": 100}, "spacing_m of 120 or more"),
        ({"network.spacing_m": 20_000}, "set channel.max_distance_m"),
        ({"channel.max_distance_m": 50}, "max_distance_m of 65 or more"),
        ({"channel.model": "cdl-a"}, "a network needs places"),
        ({"channel.users": 400}, "22,800 users in a network"),
        ({"channel.users": 40, "network.interferers": "all"}, "129,960 links"),
        ({"channel.users": 150}, "bytes in memory"),
        ({"carrier.channel_mhz": 5}, "less than the 9.36"),
        ({"carrier.subbands": 600}, "carrier.points"),
    ],
)
def test_impossible_and_oversize_networks_are_refused_before_any_draw(changes, message):
    with pytest.raises(InputError, match=message):
        check_channels(fddsim.load_scenario("imt2020", changes))
