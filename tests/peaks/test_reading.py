"""Peaks from an intensity and from a map, on sources along a line."""

import jax
import numpy as np
import pytest
from scipy import stats

import esi_jax
from esi_jax.patches.posterior import TAIL_DEGREES
from esi_jax.peaks import PeakRule, Tally, intensity_peaks, map_peaks
from esi_jax.peaks.location import Location
from esi_jax.peaks.reading import hills

LINE = np.outer(np.arange(60), [4.0, 0, 0])  # sources 4 mm apart


def bump(centre_mm, mass):
    heights = stats.norm.pdf(LINE[:, 0], centre_mm, 4)
    return mass * heights / heights.sum()


def read(intensity):
    found = hills(intensity, LINE, PeakRule())
    return found.sum(1), found @ LINE[:, 0] / found.sum(1)


def test_a_hill_has_its_mass_as_its_probability_and_a_faint_one_is_not_listed():
    masses, centres = read(bump(42, 0.9) + bump(130, 0.4) + bump(210, 0.1))
    np.testing.assert_allclose(masses, [0.9, 0.4], atol=0.01)
    np.testing.assert_allclose(centres, [42, 130], atol=0.1)


def test_a_mass_of_two_is_two_sources_and_nothing_caps_their_number():
    np.testing.assert_allclose(read(bump(100, 1) + bump(116, 1))[0], [1, 1], atol=0.02)
    assert len(read(sum(bump(x, 1) for x in range(15, 230, 30)))[0]) == 8


def test_the_peaks_follow_the_intensity_without_jumps():
    steps = [read(bump(100, 0.3 + x) + bump(120, 0.6 - x)) for x in np.linspace(0, 0.3, 61)]
    masses, centres = np.array(steps)[..., 0].T
    assert np.abs(np.diff(masses)).max() < 0.02
    assert np.abs(np.diff(centres)).max() < 0.5


def test_the_radius_is_the_quantile_of_students_t():
    location = Location.of(np.eye(60)[5], LINE, np.full(60, 3.0))
    expected = 3 * np.sqrt(3 * stats.f.ppf(0.9, 3, TAIL_DEGREES))
    assert location.radius() == pytest.approx(expected, 0.03)
    np.testing.assert_array_equal(location.region(LINE), [3, 4, 5, 6, 7])


def test_the_middle_of_a_flat_patch_stands_for_it(small_head):
    gaps = np.linalg.norm(small_head.positions - small_head.positions[30], axis=1)
    (peak,) = map_peaks(np.float32(gaps < 35), small_head, PeakRule(separation_mm=70))
    assert gaps[peak.source] < 20


def test_the_rule_is_an_option_of_every_method():
    evoked, window = esi_jax.example_evoked(), [0.08, 0.12]
    usual, wide = (
        esi_jax.analyze(evoked, window=window, options={"peaks": rule}).peaks[0]
        for rule in ({}, {"widening_mm": 30})
    )
    assert wide["region_90_radius_mm"] > usual["region_90_radius_mm"] + 30
    rule = {"weakest_share": 0.01, "most": 2}
    assert len(esi_jax.analyze(evoked, method="mne", options={"peaks": rule}).peaks) == 2
    with pytest.raises(esi_jax.InputError, match="reach_mm"):
        esi_jax.analyze(evoked, options={"peaks": {"reach": 3}})


@pytest.mark.parametrize(("method", "key"), [("leadnet", "most"), ("mne", "reach_mm")])
def test_a_key_for_the_other_kind_of_output_is_refused(method, key):
    with pytest.raises(esi_jax.InputError, match=f"leave out peaks.{key}"):
        esi_jax.analyze(esi_jax.example_evoked(), method=method, options={"peaks": {key: 20}})


def test_a_chosen_threshold_holds_over_several_windows_too():
    assert PeakRule.of({"listed_above": 0.9}).sustained_above == 0.9
    assert PeakRule.of({"listed_above": 0.9, "sustained_above": 0.6}).sustained_above == 0.6


def test_a_fine_head_loses_none_of_a_peaks_mass_or_of_its_radius():
    points = np.random.default_rng(0).normal(0, 8, (6000, 3))
    (hill,) = hills(np.full(6000, 0.9 / 6000), points, PeakRule())
    assert hill.sum() == pytest.approx(0.9, abs=0.01)
    radius = Location.of(hill, points, np.zeros(6000)).radius()
    assert radius == pytest.approx(8 * stats.chi.ppf(0.9, 3), 0.03)


def test_a_peak_keeps_its_currents_when_a_neighbour_comes_to_be_listed(small_head):
    head = jax.device_get(small_head.as_known())
    gaps = np.linalg.norm(head.positions - head.positions[0], axis=1)
    intensity, currents = np.zeros((head.n_sources, 4)), np.ones((head.n_columns, 1))
    found = []
    for mass in (0.199, 0.201):
        intensity[[0, np.abs(gaps - 30).argmin()], 0] = 1, mass
        found.append(intensity_peaks(intensity, 0 * gaps, currents, head, PeakRule()))
    assert list(map(len, found)) == [1, 2]
    assert found[1][0].strength == pytest.approx(found[0][0].strength, 0.02)


def test_what_overflows_a_hill_is_a_second_peak_only_beyond_the_blur(small_head):
    head = jax.device_get(small_head.as_known())
    gaps = np.linalg.norm(head.positions - head.positions[0], axis=1)
    intensity, currents = np.zeros((head.n_sources, 4)), np.ones((head.n_columns, 1))
    intensity[[0, near := np.argsort(gaps)[1]], 0] = 1, 0.4
    counts = [
        len(intensity_peaks(intensity, blur + 0 * gaps, currents, head, PeakRule()))
        for blur in (0, gaps[near])
    ]
    assert counts == [2, 1]
    apart = PeakRule(merged_blurs=0)
    assert len(intensity_peaks(intensity, gaps[near] + 0 * gaps, currents, head, apart)) == 2


@pytest.mark.parametrize("emphasis", [0, 1, 6])
def test_windows_count_by_a_power_of_their_mass(small_head, emphasis):
    head, masses = jax.device_get(small_head.as_known()), np.array([0.9, 0.3, 0.3])
    tally = Tally(head, PeakRule(emphasis=emphasis))
    for mass in masses:
        tally.add(mass * np.outer(np.eye(head.n_sources)[0], [1, 0, 0, 0]), np.ones(head.n_sources))
    assert tally.stated[0].sum() == pytest.approx(np.average(masses, weights=masses**emphasis))
