"""Pick the command, and turn every error that a user can act on into one line."""

import sys
from importlib.metadata import version

from esi_jax.support.errors import EXPECTED, InputError, one_line, suggestion

COMMANDS = ("train", "evaluate", "simulate", "localize", "summarize", "experiment", "benchmark")
USAGE = """\
esi-jax: EEG/MEG source imaging with neural networks trained on simulations

usage: esi-jax COMMAND [key=value ...]

  localize   estimate the sources of a recording
             esi-jax localize recording=subject-ave.fif 'window=[0.08,0.11]' out=results
  train      train a network on simulations; the same command on the same folder resumes
             esi-jax train model=cednet out=runs/first
             esi-jax train -m model.temporal_kernel=3,5 loss.source_weight=1,15
  evaluate   compare solvers and trained runs on the same simulations
             esi-jax evaluate 'methods=[sloreta,champagne,runs/first]' vary=snr 'levels=[-5,5]'
  simulate   write a test set for a method in another language
             esi-jax simulate samples=500 out=test-set
  summarize  turn a sweep into a table and a plot
             esi-jax summarize runs/sweep
  experiment run a study of your own or of the papers, or the leaderboard
             esi-jax experiment huang_snr budget=cpu
             esi-jax experiment my_study.yaml dry_run=true
  benchmark  check this device against the CPU, and time it
             esi-jax benchmark

`esi-jax COMMAND --help` lists a command's options; `--version` prints the version.
"""


def main() -> None:
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(version("esi-jax") if command == "--version" else USAGE)
        return
    try:
        if command not in COMMANDS:
            hint = suggestion(command, COMMANDS) or f"; choose from {', '.join(COMMANDS)}"
            raise InputError(f"unknown command {command!r}{hint}")
        _run(command, arguments)
    except EXPECTED as error:
        sys.exit(f"esi-jax: {one_line(error)}")
    except KeyboardInterrupt:
        print("esi-jax: interrupted", file=sys.stderr)
        sys.exit(130)


def _run(command: str, arguments: list[str]) -> None:
    # Imported here, which keeps `--help` quick.
    if command in ("summarize", "experiment", "benchmark"):
        from esi_jax.commands import direct

        getattr(direct, command)(arguments)
    else:
        from esi_jax.commands.launch import launch

        launch(command, arguments)
