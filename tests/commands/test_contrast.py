"""A group's contrast: it commutes, it finds a planted effect, and it holds its level."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from esi_jax.head.template import Template
from esi_jax.localization.contrast import localize_pair
from esi_jax.localization.group_test import cluster_test
from esi_jax.localization.head import HeadChoice
from esi_jax.methods import head_error, open_method
from esi_jax.recordings.conditions import choose_average, matching, without_weights
from esi_jax.recordings.options import HeadOptions, ReadOptions
from esi_jax.support.errors import InputError
from tests.helpers import relative_error, template

TIMES, HAND_MM = np.arange(-40, 16) / 100, np.array([-40, -25, 52])
BUMP = np.exp(-(((TIMES - 0.1) / 0.03) ** 2))


def person(rng, effect=0.0, trials=(20, 120)):
    """Both conditions hold one visual response, and the first an effect in the left hand area."""
    model = template(montage="biosemi32", n_sources=300)
    fields = model.gain[..., 0] / model.space.moments
    near = [
        np.linalg.norm(model.space.positions - x, axis=1).argmin() for x in (HAND_MM, (15, -90, 10))
    ]
    info, averages = mne.create_info(list(model.channel_names), 100.0, "eeg"), []
    for name, size, count in zip("ab", (effect, 0), trials, strict=True):
        noise = fields @ rng.normal(0, 5e-9, (300, len(TIMES))) + rng.normal(
            0, 2e-6, (32, len(TIMES))
        )
        data = np.outer(fields[:, near] @ [size, 4e-8], BUMP) + noise / count**0.5
        share = round(rng.uniform(0.3, 0.7), 2)
        comment = f"{share:.2f} × {name}/x + {1 - share:.2f} × {name}/y"
        averages.append(mne.EvokedArray(data, info, TIMES[0], comment, count))
    return averages


def pair(averages, name, conditions=("a", "b")):
    method, head = open_method(name), Template.named("template_eeg", {"n_sources": 100})
    choice = HeadChoice(head, HeadOptions(), head_error.named("auto", method), None, None, None)
    reading = ReadOptions.among({"window": [0.08, 0.12]})
    return localize_pair(averages, list(conditions), reading, None, method, choice)


@pytest.mark.parametrize("method", ["leadnet", "dspm", "lcmv", "sbl"])
def test_turning_the_difference_over_turns_its_estimate_over(method):
    """With the mean of all trials held, as the group's test does to each person."""
    a, b = person(np.random.default_rng(0), effect=2e-8)
    mean = (a.nave * a.data + b.nave * b.data) / (a.nave + b.nave)
    turned = [x.copy() for x in (a, b)]
    for evoked in turned:
        evoked.data = 2 * mean - evoked.data
    one, other = pair([a, b], method), pair(turned, method)
    assert relative_error(-other.difference, one.difference) < 2e-2
    assert relative_error(-pair([a, b], method, "ba").difference, one.difference) < 2e-2


@pytest.mark.parametrize("continuous", [False, True])
def test_single_trials_give_the_noise_and_may_not_be_in_both_conditions(continuous):
    rng = np.random.default_rng(2)
    trials = [one for _ in range(10) for one in person(rng, trials=(1, 1))]
    raw = mne.io.RawArray(
        np.hstack([x.data for x in 2 * trials[:1] + trials + trials[:1]]), trials[0].info
    )
    onsets = 0.4 + len(TIMES) / 100 * np.arange(2, 22)
    raw.set_annotations(mne.Annotations(onsets, 0, 10 * ["tone/left", "tone/right"]))
    data = raw if continuous else mne.Epochs(raw, tmin=-0.4, tmax=0.15, baseline=None)
    result = pair(data, "leadnet", ["left", "right"])
    assert result.trials == (10, 10)
    assert "of the single trials" in " ".join(result.notes.steps)
    with pytest.raises(InputError, match="10 trials belong to both"):
        pair(data, "dspm", ["tone", "left"])


def test_the_command_finds_a_planted_effect_and_writes_all_of_it(cli):
    rng = np.random.default_rng(1)
    for number in range(7):
        mne.write_evokeds(f"sub-{number}-ave.fif", person(rng, effect=3e-8))
    line = ["localize", "recording=sub-*-ave.fif", "window=[0.08,0.12]", "method=sloreta"]
    cli(*line, "contrast=[a,b]", "head.n_sources=200", "out=group")
    best = pd.read_csv("group/clusters.csv").iloc[0]
    assert best["p"] < 0.05
    mean = mne.read_source_estimate("group/mean")
    top = template(n_sources=200).space.positions[np.abs(mean.data).max(1).argmax()]
    assert np.linalg.norm(top - HAND_MM) < 25
    each = [
        [
            mne.read_source_estimate(f"group/sub-{n}-{x}").data
            for x in ("first", "second", "difference")
        ]
        for n in range(7)
    ]
    assert relative_error(each[0][0] - each[0][1], each[0][2]) < 1e-5
    expected = mne.stats.ttest_1samp_no_p(np.array(each, float)[:, 2])
    assert relative_error(mne.read_source_estimate("group/t").data, expected) < 1e-4
    regions, people = (pd.read_csv(f"group/{x}.csv") for x in ("regions", "labels"))
    means = people.groupby("label")["difference"].mean()[regions["label"]]
    np.testing.assert_allclose(regions["mean"], means, rtol=1e-3, atol=1e-4)
    assert "the conditions differ" in Path("group/report.html").read_text(encoding="utf-8")
    for more, cause in [
        (["contrast=[a]"], "two conditions"),
        (["contrast=[a,c]"], "7 of 7 recordings failed .*no condition 'c'"),
        (["contrast=[a,b]", "conditions=all"], "leave out conditions"),
        (["contrast=[a,b]", "orientation=free"], "magnitudes do not subtract"),
    ]:
        with pytest.raises(SystemExit, match=cause):
            cli(*line, *more, "head.n_sources=200", "out=other")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["leadnet", "dspm"])
def test_with_no_difference_and_unequal_trials_few_groups_have_a_cluster(method):
    rng = np.random.default_rng(0)
    people = [pair(person(rng), method) for _ in range(60)]
    groups = (dict(enumerate(people[n] for n in rng.permutation(60)[:8])) for _ in range(100))
    assert np.mean([bool(cluster_test(group).significant) for group in groups]) <= 0.1


def test_pooled_names_go_by_their_shared_tags():
    names = ["0.40 × target/a + 0.60 × target/b", "0.10 × x + 0.90 × y", "target/a", "Go + Cue/hit"]
    assert without_weights(names) == ["target", "x + y", *names[2:]]
    assert matching(names, "hit") == matching(names, "go + cue") == names[3:]
    info = mne.create_info(1, 100.0, "eeg")
    averages = [mne.EvokedArray(np.zeros((1, 2)), info, comment=name) for name in names]
    found = [choose_average(averages, x).comment for x in ("target", "x + y", "a/target", names[0])]
    assert found == [names[0], names[1], names[2], names[0]]
