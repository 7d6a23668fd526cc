"""cbm-torch pagerank"""

import argparse
import codecs
import csv
from pathlib import Path

from cbm_torch.analysis.pagerank import pagerank
from cbm_torch.cli import Output, say
from cbm_torch.cli.source import open_source
from cbm_torch.io.atomic import replacing
from cbm_torch.matrix import CompressedMatrix

_FORMULA_STARTS = tuple("=+-@\t\r\n＝＋－＠")  # noqa: RUF001


def run(args: argparse.Namespace) -> Output:
    source = open_source(args)
    # One solve does not earn back a compression, so a graph file runs on the kernel as it is.
    A = source.matrix if isinstance(source.matrix, CompressedMatrix) else source.compressed("none")
    say("ranking")
    scores, order = pagerank(A, args.damping, tol=args.tol).sort(descending=True, stable=True)
    ids = source.ids[order.numpy()]
    if args.output:
        with replacing(Path(args.output)) as file:
            writer = csv.writer(codecs.getwriter("utf-8")(file), quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(["id", "pagerank"])
            writer.writerows(zip(map(_as_text, ids.tolist()), scores.tolist(), strict=True))
        say(f"wrote {len(ids):,} scores to {args.output}")

    top = list(zip(ids[: args.top].tolist(), scores[: args.top].tolist(), strict=True))
    text = "\n".join(
        f"{rank:>4}  {score:.6g}  {_printable(node)}" for rank, (node, score) in enumerate(top, 1)
    )
    ranking = [{"id": node, "pagerank": score} for node, score in top]
    return {"nodes": len(ids), "top": ranking}, text


def _as_text(node: int | str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe leads."""
    is_formula = isinstance(node, str) and node.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{node}" if is_formula else str(node)


def _printable(node: int | str) -> str:
    return str(node) if str(node).isprintable() else repr(node)
