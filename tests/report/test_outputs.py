import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest

import esi_jax
from tests.helpers import relative_error, template

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.mark.parametrize("kind", ["surface", "volume", "mixed"])
def test_results_open_in_other_tools(cli, evoked, forwards, kind):
    evoked.save("a, b=é-ave.fif")
    mne.write_forward_solution("own-fwd.fif", forwards[kind])
    cli(
        "localize",
        "recording=a, b=é-ave.fif",
        "forward=own-fwd.fif",
        "method=eloreta",
        "out=ré sult",
    )
    folder, expected = Path("ré sult"), esi_jax.localize(evoked, forwards[kind], method="eloreta")
    saved = mne.read_source_estimate(sorted(folder.glob("estimate-*.[sh][t5]*"))[0])
    assert type(saved) is type(expected)
    assert relative_error(saved.data, expected.data) < 1e-4
    peak = json.loads((folder / "peaks.json").read_text())[0]
    courses = np.loadtxt(folder / "time_courses.csv", delimiter=",", skiprows=1)
    assert relative_error(courses[:, 1], expected.data[peak["source"]]) < 1e-4
    if kind == "volume":
        image = nibabel.load(folder / "estimate.nii.gz")
        voxel = np.unravel_index(image.get_fdata().argmax(), image.shape)
        np.testing.assert_allclose(
            nibabel.affines.apply_affine(image.affine, voxel), peak["position_mm"], atol=0.1
        )
    else:
        instant = expected.time_as_index(peak["time_s"], use_rounding=True)[0]
        left = nibabel.load(folder / "estimate-lh.func.gii").agg_data()[expected.vertices[0]]
        assert relative_error(left, expected.data[: len(left), instant]) < 1e-4


@pytest.fixture
def page(cli):
    model = template()
    course = 1e-8 * np.hanning(30)
    data = np.vstack([np.outer(model.gain[:, 300, 0], course), course])
    mne.EvokedArray(data, mne.create_info([*model.channel_names, HOSTILE], 100, "eeg")).save(
        "one-ave.fif"
    )
    cli("localize", "recording=one-ave.fif", "method=sloreta", "out=result")
    return Path("result/report.html").absolute()


def test_report_is_self_contained_and_keeps_names_as_text(page):
    text = page.read_text(encoding="utf-8")
    assert HOSTILE not in text
    assert "no known position: &lt;img src=x" in text
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', text))


def test_viewer_draws_and_responds_in_a_browser(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("no Chromium on the PATH")
    probe = """<script>
      const canvas = document.getElementById("brain"), slider = document.getElementById("time");
      const warm = () => canvas.getContext("2d").getImageData(0, 0, 640, 440).data
        .filter((red, i, all) => i % 4 == 0 && red > all[i + 2] + 40).length;
      const counts = [warm()];
      canvas.dispatchEvent(new PointerEvent("pointerdown", {buttons: 1, clientX: 0}));
      canvas.dispatchEvent(new PointerEvent("pointermove", {buttons: 1, clientX: 60}));
      counts.push(warm());
      slider.value = 0; slider.dispatchEvent(new Event("input"));
      document.title = [...counts, warm()].join();
    </script>"""
    page.write_text(page.read_text(encoding="utf-8") + probe, encoding="utf-8")
    quiet = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    quiet += " disable-component-update disable-sync dump-dom"
    flags = [f"--{flag}" for flag in quiet.split()] + [f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shown = subprocess.run(
        [browser, *flags, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    at_peak, turned, silent = map(int, re.search(r"<title>(.*?)</title>", shown)[1].split(","))
    assert at_peak > 1000
    assert turned != at_peak
    assert silent == 0
