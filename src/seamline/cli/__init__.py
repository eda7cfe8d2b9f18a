"""The `seamline` command, which `train.py` and `segment.py` also run."""

import sys
from difflib import get_close_matches
from typing import NoReturn

from seamline import __version__
from seamline.cli.console import FAILURES, complain, take_over
from seamline.errors import SeamlineError

__all__ = ["main"]

# What each command does, and an example of its settings.
_COMMANDS = {
    "train": (
        "Learn regimes from runs, and save a checkpoint.",
        "data.path='runs/*.csv' segments=3 checkpoint=pump.ckpt",
    ),
    "segment": (
        "Segment new runs with a checkpoint.",
        "checkpoint=pump.ckpt data.path=new.csv output=out",
    ),
    "evaluate": (
        "Score a checkpoint on new runs: their likelihood, and against any labels.",
        "checkpoint=pump.ckpt data.path=test data.labels=stage",
    ),
    "watch": (
        "Follow a growing log with a checkpoint, and print its changes as JSON.",
        "checkpoint=pump.ckpt data.path=log.csv",
    ),
    "exact": (
        "Find changes by exact Bayesian inference, without training.",
        "data.path=series.csv",
    ),
    "sample": (
        "Sample changes and the segments' parameters by MCMC.",
        "data.path=counts.csv segments=2 likelihood=poisson",
    ),
}


def main(command: str | None = None) -> NoReturn:
    """Run `command`, or else the one that the first argument names, and exit."""
    try:
        take_over()
        succeeded = _dispatch([command, *sys.argv[1:]] if command else sys.argv[1:])
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except FAILURES as error:
        complain(error)
        sys.exit(1)
    sys.exit(0 if succeeded else 1)


def _dispatch(arguments: list[str]) -> bool:
    command = arguments[0] if arguments else "--help"
    if "--version" in arguments:
        print(f"seamline {__version__}")
    elif command in ("-h", "--help"):
        print("Seamline finds where time series change regime, without labels.\n")
        for name, (purpose, example) in _COMMANDS.items():
            print(f"  {name:10}{purpose}\n{'':12}  seamline {name} {example}")
        print("\n`seamline <command> --help` lists a command's settings.")
    elif command in _COMMANDS:
        from seamline.cli.launch import launch

        purpose, example = _COMMANDS[command]
        return launch(command, arguments[1:], header=f"{purpose}\n\n  seamline {command} {example}")
    else:
        nearest = get_close_matches(command, _COMMANDS, n=1)
        hint = f"Did you mean {nearest[0]}?" if nearest else f"Start with {', '.join(_COMMANDS)}."
        raise SeamlineError(f"there is no command {command!r}. {hint}")
    return True
