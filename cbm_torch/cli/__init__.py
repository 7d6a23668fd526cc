"""The `cbm-torch` command. Help appears at once, as only a subcommand's file imports torch."""

import importlib
import json
import os
import sys
import warnings
from collections.abc import Mapping

from cbm_torch.cli.arguments import parser

# What a command returns: the result for --json, and the same as text.
Output = tuple[Mapping[str, object], str]


def say(message: object) -> None:
    """Progress, warnings and errors: one line each, on standard error."""
    print("cbm-torch:", " ".join(str(message).split()), file=sys.stderr, flush=True)


def main(arguments: list[str] | None = None) -> int:
    args = parser().parse_args(arguments)
    if args.command == "run":  # whose output, warnings and errors are the script's
        return importlib.import_module("cbm_torch.cli.run").run(args)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(message)
            result, text = importlib.import_module(f"cbm_torch.cli.{args.command}").run(args)
        encoding = sys.stdout.encoding or "utf-8"
        output = json.dumps(result, indent=2) if args.json else text
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit flushes again
        return 141
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except (ValueError, OSError, RuntimeError, MemoryError, ImportError) as error:
        say(str(error) or type(error).__name__)
        return 1
    return 0
