"""Simulate in one brain, and localise with the default call, which does not know that brain.

    python experiments/wrong_heads.py DATA --people colin27 [--methods NAME ...] [--heads NAME ...]
    python experiments/wrong_heads.py DATA --sites

DATA is the folder of public data that docs/results.md lists. `people.py` describes the simulations.
Rows go to results/wrong_heads.csv, replacing those of the same brain, head and method.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import people
from filelock import FileLock
from mne.transforms import Transform, apply_trans
from people import Case, Person, Session

import esi_jax
from esi_jax.head import anatomy
from esi_jax.head.anatomy import REAL_SKULL
from esi_jax.head.placement import place_on_template
from esi_jax.recordings.options import ReadOptions
from esi_jax.recordings.prepare import read_recording
from esi_jax.support.notes import Notes

TABLE = Path(__file__).parent / "results" / "wrong_heads.csv"
HEADS = ("mri", "digitised", "names")
METHODS = ("leadnet", "patch_posterior", "leadnet_v1", "sloreta", "fit_dipole")
Peaks = list[dict[str, Any]]


def as_given(evoked: mne.Evoked, head: str) -> mne.Evoked:
    return evoked.copy().set_montage(None) if head == "names" else evoked


def our_peaks(evokeds: list[mne.Evoked], forward: Any, method: str, **options: Any) -> list[Peaks]:
    """One localizer serves a session, so its noise is that of the first recording's baseline."""
    localizer = esi_jax.make_localizer(evokeds[0], forward, method=method, **options)
    return [localizer.analyze(evoked).in_brain for evoked in evokeds]


def dipole_peaks(evokeds: list[mne.Evoked], own: tuple[Any, Transform] | None) -> list[Peaks]:
    """MNE's fit at each recording's strongest instant, in the same head model that ours gets."""
    first, count = evokeds[0], len(evokeds)
    if len(first.times) > 1:
        baseline = mne.EpochsArray(first.data[None, :, first.times < 0], first.info)
        noise = mne.compute_covariance(baseline, method="shrunk", rank="full")
        evokeds = [evoked.copy().apply_baseline().crop(*people.WINDOW) for evoked in evokeds]
    else:
        noise = mne.make_ad_hoc_cov(first.info)
    info, is_eeg = first.info, "eeg" in first.get_channel_types()
    if own is None:
        recording = read_recording(first, ReadOptions(), Notes())
        placement = place_on_template(*recording.sensors(Notes()), Notes())
        layers = {
            n: m._replace(points=placement.shape(m.points)) for n, m in anatomy.layers().items()
        }
        conductor = anatomy.conductor(
            REAL_SKULL if is_eeg else None, None if placement.shape.is_template else layers
        )
        info, own = placement.sensors, (conductor, Transform("head", "mri"))
    else:
        placement = None
    whitener, _ = mne.cov.compute_whitener(noise, first.info, rank="full")
    maps = [e.data[:, np.linalg.norm(whitener @ e.data, axis=0).argmax()] for e in evokeds]
    rows = [first.ch_names.index(name) for name in info.ch_names]
    stacked = mne.EvokedArray(np.transpose(maps)[rows], info)
    if is_eeg:
        stacked.set_eeg_reference(projection=True)
    fitted = 1000 * mne.fit_dipole(stacked, noise, *own, min_dist=2.0)[0].pos
    in_mri = placement.shape.undo(fitted) if placement else fitted
    in_head = placement.to_head(in_mri) if placement else fitted
    return [[{"position_mm": in_mri[n], "position_head_mm": in_head[n]}] for n in range(count)]


def judge(peaks: Peaks, truth: np.ndarray, key: str) -> Iterator[dict[str, Any]]:
    """A row for each true source, which takes one of as many strongest peaks as there are sources.

    A source with no peak of its own is not covered or found, and its error is to the nearest peak.
    """
    sure = [peak for peak in peaks if peak.get("probability", 1) > 0.5]
    top = (sure + [peak for peak in peaks if peak not in sure])[: len(truth)]
    places = np.array([peak[key] for peak in top]) if top else np.array([[0, 0, 40.0]])
    gaps = np.linalg.norm(truth[:, None] - places, axis=2)
    turns = itertools.permutations([*range(len(top)), *[None] * (len(truth) - len(top))])
    best = min(turns, key=lambda turn: sum(gaps[s, p] for s, p in enumerate(turn) if p is not None))
    for source, pick in enumerate(best):
        row = {"error_mm": gaps[source].min() if pick is None else gaps[source, pick]}
        if all("probability" in peak for peak in peaks):
            peak = {} if pick is None else top[pick]
            row["radius_mm"] = peak.get("region_90_radius_mm", np.nan)
            row["covered"] = row["error_mm"] <= row["radius_mm"]
            row["found"] = peak.get("probability", 0) > 0.5
            row["false_peaks"] = max(len(sure) - len(truth), 0) / len(truth)
        yield row


def run_session(
    person: Person, session: Session, cases: list[Case], head: str, method: str, forward: Any
) -> Iterator[dict[str, Any]]:
    if method == "fit_dipole":
        cases = [case for case in cases if len(case.centres) == 1]
        is_eeg = session.skull is not None
        own = forward and (
            people.own_conductor(person, is_eeg),
            mne.transforms.invert_transform(forward["mri_head_t"]),
        )
        found = dipole_peaks([as_given(case.evoked, head) for case in cases], own)
    else:
        evokeds = [as_given(case.evoked, head) for case in cases]
        found = our_peaks(evokeds, forward, method, window=people.WINDOW)
    # With names alone the person's own frame is unknown, so the template's is the only one.
    key, frame = (
        ("position_mm", person.to_mni) if head == "names" else ("position_head_mm", person.to_head)
    )
    for number, (case, peaks) in enumerate(zip(cases, found, strict=True)):
        about = {"sensors": session.label, "skull": session.skull, "case": number}
        about |= {"patches": len(case.centres), "snr_db": case.snr_db}
        if len(case.centres):
            yield from (about | row for row in judge(peaks, apply_trans(frame, case.centres), key))
        elif method not in ("sloreta", "fit_dipole"):
            yield about | {"silent": not peaks}


def run_person(person: Person, heads: list[str], methods: list[str], repeats: int) -> pd.DataFrame:
    rows, forwards, sessions = [], {}, list(people.sessions(person))
    for number, session in enumerate(sessions):
        cases = list(people.cases(person, session, repeats * (1 if session.skull else 3), number))
        for head in heads:
            if head == "names" and session.skull is None:
                continue
            if head == "mri" and session.skull not in forwards:
                forwards[session.skull] = misregistered_forward(person, sessions, session.skull)
            for method in methods:
                forward = forwards[session.skull] if head == "mri" else None
                about = {"brain": person.name, "head": head, "method": method}
                rows += [
                    about | r for r in run_session(person, session, cases, head, method, forward)
                ]
    return pd.DataFrame(rows)


def misregistered_forward(
    person: Person, sessions: list[Session], skull: float | None
) -> mne.Forward:
    """For the largest cap of the sessions with this skull, whose electrodes the others share."""
    path = people.subject_folder(person) / f"{skull}-fwd.fif"
    if not path.exists():
        info = [session.info for session in sessions if session.skull == skull][-1]
        rng = np.random.default_rng(int(1000 * (skull or 1)))
        error = people.misregistration(rng, person.cortex.points)
        mne.write_forward_solution(path, people.own_forward(person, info, error))
    return mne.read_forward_solution(path)


def run_sites(data: Path, heads: list[str], methods: list[str]) -> pd.DataFrame:
    """Current between two implanted contacts, at one instant, under an EGI net."""
    rows, truth = [], pd.read_csv(data / "stimulation/truth.tsv", sep="\t")
    heads = [head for head in heads if head != "mri"]
    for (number, site), head, method in itertools.product(truth.iterrows(), heads, methods):
        evoked = mne.read_evokeds(data / "stimulation" / site["file"], 0).pick(
            "eeg", exclude="bads"
        )
        if head == "names":
            evoked.set_montage("GSN-HydroCel-256")
        peaks = (
            dipole_peaks([evoked], None)
            if method == "fit_dipole"
            else our_peaks([evoked], None, method)
        )
        place = site[["head_x", "head_y", "head_z"]].to_numpy(float)[None]
        about = {"brain": "17 real sites", "head": head, "method": method, "case": number}
        rows += [about | {"patches": 1} | row for row in judge(peaks[0], place, "position_head_mm")]
    return pd.DataFrame(rows)


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Means over all sources, then by each setting. `false_peaks` is for a recording."""
    rows = rows.reindex(
        columns=[*{*rows, "radius_mm", "covered", "found", "false_peaks", "silent"}]
    )
    rows["false_peaks"] *= rows["patches"]
    subsets = {"all": rows} | {
        f"{key}={value}": part
        for key in ("patches", "snr_db", "sensors", "skull")
        if key in rows and rows[key].nunique() > 1
        for value, part in rows[rows["patches"] > 0].groupby(key)
    }
    table = []
    for subset, part in subsets.items():
        for (brain, head, method), group in part.groupby(["brain", "head", "method"]):
            sources = group[group["patches"] > 0]
            stated = sources.dropna(subset="radius_mm")
            weights = 1 / sources["patches"]
            table.append(
                {"brain": brain, "head": head, "method": method, "subset": subset}
                | {"sources": len(sources), "error_mm": sources["error_mm"].mean()}
                | {
                    "error_sem": sources["error_mm"].sem(),
                    "median_mm": sources["error_mm"].median(),
                }
                | {
                    "coverage": stated["covered"].astype(float).mean(),
                    "radius_mm": stated["radius_mm"].mean(),
                }
                | {"found": sources["found"].astype(float).mean()}
                | {
                    "false_peaks": (sources["false_peaks"] * weights).sum(min_count=1)
                    / weights.sum()
                }
                | {"silent": group["silent"].astype(float).mean()}
            )
    return pd.DataFrame(table).round(3)


def record(new: pd.DataFrame) -> None:
    keys = ["brain", "head", "method"]
    with FileLock(TABLE.with_suffix(".lock")):
        old = pd.read_csv(TABLE) if TABLE.exists() else new[:0]
        kept = ~old.set_index(keys).index.isin(new.set_index(keys).index)
        pd.concat([old[kept], new]).sort_values(keys, kind="stable").to_csv(TABLE, index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--people", nargs="*", choices=["colin27", "sample_ecog"], default=[])
    parser.add_argument("--sites", action="store_true")
    parser.add_argument("--heads", nargs="+", choices=HEADS, default=HEADS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore", esi_jax.EsiWarning)
    brains = (people.prepared(getattr(people, name)(given.data)) for name in given.people)
    results = [run_person(brain, given.heads, given.methods, given.repeats) for brain in brains]
    results += [run_sites(given.data, given.heads, given.methods)] if given.sites else []
    for result in map(summarise, results):
        record(result)
        print(result[result["subset"].str.contains("all|patches")].to_string(index=False))
