"""The subcommands and their flags."""

import argparse
from collections.abc import Callable
from typing import NoReturn

from cbm_torch import __version__

# As in io/read.py, which cannot be imported without torch.
FORMATS = (
    "edgelist",
    "adjlist",
    "metis",
    "mtx",
    "graphml",
    "gml",
    "pajek",
    "dimacs",
    "npz",
    "npy",
    "bvgraph",
)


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


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="cbm-torch",
        description="Speed up graph neural networks on CPUs, and compress and rank graphs.",
        epilog="Start with: cbm-torch run --report train.py",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"cbm-torch {__version__}")
    top.add_argument("--json", action="store_true", help="print the result as JSON")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> Callable[..., argparse.Action]:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add = sub.add_argument
        add("file", help="a graph in any format that --format lists, or a saved file")
        add("--json", action="store_true", default=argparse.SUPPRESS, help="print JSON")
        _add_reading(sub)
        return add

    purpose = "run a Python script, unchanged, with its graph operations accelerated"
    add = commands.add_parser(
        "run", help=purpose, description=purpose, allow_abbrev=False
    ).add_argument
    add("--report", action="store_true", help="say at the end what was accelerated, and what not")
    add("-m", dest="module", action="store_true", help="run a module, as `python -m` does")
    add("program", nargs=argparse.PARSER, metavar="SCRIPT", help="the script and its arguments")

    add = command("inspect", "say whether compression will help on this graph")
    add("--width", type=_count, default=128, help="features for each node (default: 128)")
    add("--plot", nargs="?", const="inspect.png", metavar="IMAGE", help="draw (default: %(const)s)")

    add = command("compress", "compress a graph and save it, with its ids")
    add("-o", "--output", required=True, metavar="OUT")
    add("--method", help="auto (the default), cbm, window, biclique, virtual, hybrid or none")
    flag = {"dest": "subtract", "action": "store_const"}
    add("--add-only", **flag, const=False, help="never subtract, even with cbm, window or hybrid")
    add("--subtract", **flag, const=True, help="let auto subtract: less accurate than CSR")

    add = command("pagerank", "rank the nodes by PageRank")
    add("--top", type=_count, default=10, metavar="N", help="how many to print (default: 10)")
    add("-o", "--output", metavar="CSV", help="write every node's score to this file")
    add("--damping", type=float, default=0.85, help="chance of following a link (default: 0.85)")
    add("--tol", type=float, default=1e-10, help="the L1 change at which to stop (default: 1e-10)")

    add = command("partition", "cut a graph into a shard file for each rank")
    add("-n", "--parts", type=_count, required=True, metavar="N", help="the number of ranks")
    add("-o", "--output", required=True, metavar="FOLDER")
    cuts = ["auto", "metis", "plain"]
    add("--method", choices=cuts, default="auto", help="auto keeps the smallest boundary")
    return top


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading (by default, worked out from the file)").add_argument
    switch = argparse.BooleanOptionalAction
    add("--format", choices=FORMATS)
    ends = ("SOURCE", "TARGET")
    add("--columns", type=_column, nargs=2, metavar=ends, help="by title, or by index from 0")
    add("--bipartite", action=switch, help="sources and targets are two kinds of node")
    add("--num-nodes", type=_count, metavar="N", help="take ids as indices below N")
    add("--weights", type=_column, metavar="COLUMN", help="by title, or by index from 0")
    add("--no-weights", dest="weights", action="store_false", default=None, help="ignore weights")
    add("--undirected", action=switch, help="each row stands for both directions")
    add("--header", action=switch, help="a row of titles precedes the edges")
    add("--names", action=switch, help="ids are text")
    add("--comments", action=switch, help="skip lines that start with #, %% or //")
    add("--delimiter", metavar="TEXT", help="one or more characters, or tab")
    add("--encoding", metavar="NAME")
    add(
        "--max-expansion", type=float, metavar="TIMES", help="of a compressed file; inf is no limit"
    )
