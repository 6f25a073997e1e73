"""The reports of a training run and of an evaluation."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from esi_jax.evaluation.levels import AXES
from esi_jax.evaluation.scoring import Scored
from esi_jax.evaluation.statistics import Results, Rows, calibration_table, mean_and_sem
from esi_jax.head.space import SourceSpace
from esi_jax.report.boards import CALIBRATION_TEXT, calibration_figure
from esi_jax.report.brain import maps_figure
from esi_jax.report.html import Section, plain_label, write_page
from esi_jax.report.tables import heading, save_figure
from esi_jax.runs.run import Run
from esi_jax.support.latex import write_latex
from esi_jax.support.notes import Notes
from esi_jax.support.specs import Config

MAPS_TEXT = (
    "Magnitudes at the true sources' peak, each over its own maximum and above Otsu's threshold."
)


def run_report(
    folder: Path,
    config: Config,
    space: SourceSpace,
    run: Run,
    scored: Scored,
    notes: Notes,
) -> Figure:
    """Returns the maps of the first held-out sample."""
    count = len(scored.depth_mm)
    sections = [
        Section("Scores", f"Mean ± SEM on {count} held-out simulations.", rows=_score_rows(scored)),
        Section("Loss", figure=_loss_figure(run.rows)),
    ]
    maps = [_example_figure(space, scored, n) for n in range(len(scored.examples["truth"]))]
    sections += [
        Section(f"Held-out sample {n}", MAPS_TEXT, figure=x) for n, x in enumerate(maps, 1)
    ]
    sections.append(
        Section(
            "Time courses",
            "Summed over the true sources of each sample.",
            figure=_courses_figure(scored),
        )
    )
    sections.append(Section("Layers", rows=run.layers.to_dict("records")))  # type: ignore[arg-type]
    sections += [Section("Steps applied", points=notes.steps)] if notes.steps else []
    write_page(
        folder,
        f"Training run: {config['model']['_target_'].rpartition('.')[2]}",
        sections,
        config,
        notes.warnings,
    )
    return maps[0]


def evaluation_report(
    folder: Path, config: Config, space: SourceSpace, results: Results, anova: Rows
) -> None:
    """With its figure and its table of scores as files."""
    figure, count = (
        _levels_figure(results, config["vary"]),
        len(next(iter(results.values())).depth_mm),
    )
    save_figure(figure, folder / "figure.png")
    levels = [({config["vary"]: level} if level else {}, x) for level, x in results.items()]
    write_latex(
        folder / "summary.tex",
        [at | row for at, x in levels for row in _score_rows(x)],
        f"Mean ± standard error over {count} samples.",
    )
    sections = [Section("Scores", f"Mean ± SEM of {count} samples.", figure=figure)]
    for level, scored in results.items():
        where = f" at {config['vary']} = {level}" if config["vary"] else ""
        sections.append(Section(f"Table{where}", rows=_score_rows(scored, timed=True)))
        sections.append(
            Section(f"First sample{where}", MAPS_TEXT, figure=_example_figure(space, scored, 0))
        )
    if stated := calibration_table(results):
        sections.append(Section("Calibration", CALIBRATION_TEXT, figure=calibration_figure(stated)))
    tests = [row | {"F": f"{row['F']:.4g}", "p": f"{row['p']:.2g}"} for row in anova]
    if tests:
        sections.append(
            Section("ANOVA across methods", "Each pair is tested in tukey.csv.", rows=tests)
        )
    write_page(folder, "Evaluation", sections, config)


def _score_rows(scored: Scored, timed: bool = False) -> Rows:
    return [
        {"method": method}
        | (
            {"ms a sample": f"{1000 * scored.seconds[method]:.3g}".replace("nan", "")}
            if timed
            else {}
        )
        | {heading(name): "{:.3g} ± {:.2g}".format(*mean_and_sem(x)) for name, x in scores.items()}
        for method, scores in scored.scores.items()
    ]


def _loss_figure(history: Sequence[Mapping[str, float]]) -> Figure:
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    for key, label, style in (("loss", "training", ".-"), ("validation_loss", "validation", "o-")):
        rows = [row for row in history if key in row]
        axes.plot(
            [row["step"] for row in rows],
            [row[key] for row in rows],
            style,
            label=label,
            markersize=3,
        )
    losses = [row["loss"] for row in history]
    axes.set(
        xlabel="step",
        ylabel="loss",
        yscale="log" if max(losses) > 20 * min(losses) > 0 else "linear",
    )
    axes.legend(frameon=False)
    return figure


def _example_figure(space: SourceSpace, scored: Scored, index: int) -> Figure:
    instant = np.abs(scored.examples["truth"][index]).sum(0).argmax()
    return maps_figure(space, {name: x[index, :, instant] for name, x in scored.examples.items()})


def _courses_figure(scored: Scored) -> Figure:
    truths = scored.examples["truth"]
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, len(truths), squeeze=False)[0]):
        weights = np.linalg.norm(truths[index], axis=1)
        for name, sources in scored.examples.items():
            course = weights @ sources[index]
            axes.plot(course / (np.abs(course).max() or 1), ".-", label=name, markersize=2)
        axes.set(xlabel="sample", ylabel="share of the peak")
    axes.legend(frameon=False)
    return figure


def _levels_figure(results: Results, vary: str | None) -> Figure:
    first = next(iter(results.values())).scores
    metrics = list(next(iter(first.values())))
    columns = min(4, len(metrics))
    figure = Figure(
        figsize=(10.5, 0.8 + 2.2 * math.ceil(len(metrics) / columns)), layout="constrained"
    )
    palette = colormaps["tab10" if len(first) <= 10 else "tab20"]
    for place, metric in enumerate(metrics, 1):
        axes = figure.add_subplot(math.ceil(len(metrics) / columns), columns, place)
        for number, method in enumerate(first):
            means, errors = np.array(
                [mean_and_sem(r.scores[method][metric]) for r in results.values()]
            ).T
            style = {"color": palette(number % palette.N), "label": plain_label(method)}
            if vary:
                axes.errorbar(list(results), means, errors, marker="o", markersize=3, **style)  # type: ignore[arg-type]
            else:
                axes.bar(number, means, yerr=errors, **style)  # type: ignore[arg-type]
        axes.set_ylabel(plain_label(heading(metric)))
        axes.tick_params(labelsize=8, bottom=bool(vary), labelbottom=bool(vary))
    figure.supxlabel(AXES[vary] if vary else "", fontsize=10)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    return figure
