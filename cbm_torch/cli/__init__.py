"""The `cbm-torch` command. This file imports no torch, so that help appears at once."""

import argparse
import importlib
import json
import os
import sys
import warnings
from typing import Any, NoReturn

from cbm_torch import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _column(value: str) -> int | str:
    return int(value) if value.isdecimal() else value


def _count(value: str) -> int:
    if not value.isdecimal() or not 1 <= int(value) < 2**31 - 1:
        raise argparse.ArgumentTypeError(
            f"must be a whole number from 1 to 2**31 - 2, not {value!r}"
        )
    return int(value)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cbm-torch",
        description="Compress graphs, and see whether that makes products with them faster.",
        epilog="Start with: cbm-torch inspect FILE",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cbm-torch {__version__}")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument(
            "file", help="an edge list, Matrix Market, METIS, .npz, BVGraph or saved file"
        )
        sub.add_argument(
            "--json", action="store_true", default=argparse.SUPPRESS, help="print JSON"
        )
        add = sub.add_argument_group("reading (by default, worked out from the file)").add_argument
        switch = argparse.BooleanOptionalAction
        add("--format", choices=["edgelist", "mtx", "metis", "npz", "bvgraph"])
        add("--num-nodes", type=_count, metavar="N", help="take ids as indices below N")
        add("--weights", type=_column, metavar="COLUMN", help="by title, or by index from 0")
        add(
            "--no-weights", dest="weights", action="store_const", const=False, help="ignore weights"
        )
        add("--undirected", action=switch, help="each row stands for both directions")
        add("--header", action=switch, help="a row of titles precedes the edges")
        add("--names", action=switch, help="ids are text")
        add(
            "--comments", action=switch, default=True, help="skip lines that start with #, %% or //"
        )
        add("--delimiter", metavar="CHARACTER")
        add("--encoding", metavar="NAME")
        return sub

    add = command("inspect", "say whether compression will help on this graph").add_argument
    add("--width", type=_count, default=128, help="features for each node (default: 128)")
    add(
        "--plot",
        nargs="?",
        const="inspect.png",
        metavar="IMAGE",
        help="draw (default: inspect.png)",
    )

    add = command("compress", "compress a graph and save it, with its ids").add_argument
    add("-o", "--output", required=True, metavar="OUT")
    add("--method", default="auto", help="auto, cbm, window, biclique, virtual, hybrid or none")
    add("--add-only", action="store_true", help="never subtract: as accurate as CSR")

    add = command("pagerank", "rank the nodes by PageRank").add_argument
    add("--top", type=_count, default=10, metavar="N", help="how many to print (default: 10)")
    add("-o", "--output", metavar="CSV", help="write every node's score to this file")
    add(
        "--damping", type=float, default=0.85, help="the chance of following a link (default: 0.85)"
    )
    add("--tol", type=float, default=1e-10, help="the L1 change at which to stop (default: 1e-10)")

    add = command("partition", "cut a graph into a shard file for each rank").add_argument
    add("-n", "--parts", type=_count, required=True, metavar="N", help="the number of ranks")
    add("-o", "--output", required=True, metavar="FOLDER")
    add(
        "--method",
        choices=["auto", "metis", "plain"],
        default="auto",
        help="auto: METIS if pymetis is installed",
    )
    return parser


def say(message: Any) -> None:
    """Progress, warnings and errors: one line each, on standard error."""
    print("cbm-torch:", " ".join(str(message).split()), file=sys.stderr, flush=True)


def main(arguments: list[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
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
