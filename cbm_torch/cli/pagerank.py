"""cbm-torch pagerank"""

import argparse
import codecs
import csv
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from cbm_torch.analysis.pagerank import pagerank
from cbm_torch.cli import Output, say
from cbm_torch.cli.source import Source, open_source
from cbm_torch.io.atomic import replacing
from cbm_torch.matrix import CompressedMatrix

_FORMULA_STARTS = tuple("=+-@\t\r\n＝＋－＠")  # noqa: RUF001


def run(args: argparse.Namespace) -> Output:
    source, labels = _with_one_kind_of_node(open_source(args))
    A = source.matrix if isinstance(source.matrix, CompressedMatrix) else source.to_scipy()
    say("ranking")
    scores, order = pagerank(A, args.damping, tol=args.tol).sort(descending=True, stable=True)
    table = {title: column[order.numpy()] for title, column in labels.items()}
    if args.output:
        with replacing(Path(args.output)) as file:
            writer = csv.writer(codecs.getwriter("utf-8")(file), quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow([*table, "pagerank"])
            texts = (map(_as_text, column.tolist()) for column in table.values())
            writer.writerows(zip(*texts, scores.tolist(), strict=True))
        say(f"wrote {len(scores):,} scores to {args.output}")

    columns = [column[: args.top].tolist() for column in (*table.values(), scores)]
    top = list(zip(*columns, strict=True))
    text = "\n".join(
        f"{rank:>4}  {score:.6g}  {'  '.join(map(_printable, node))}"
        for rank, (*node, score) in enumerate(top, 1)
    )
    ranking = [dict(zip([*table, "pagerank"], row, strict=True)) for row in top]
    return {"nodes": len(scores), "top": ranking}, text


def _with_one_kind_of_node(source: Source) -> tuple[Source, dict[str, np.ndarray]]:
    """Two kinds become one undirected graph, in which a node goes by its id and its side."""
    if source.column_ids is None:
        return source, {"id": source.ids}
    matrix = source.to_scipy()
    ids = np.concatenate([source.ids, source.column_ids])
    sides = np.repeat(np.array(["row", "column"], object), matrix.shape)
    joined = sp.block_array([[None, matrix], [matrix.T, None]], format="csr")
    return Source(joined, ids, None), {"id": ids, "side": sides}


def _as_text(node: int | str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe leads."""
    is_formula = isinstance(node, str) and node.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{node}" if is_formula else str(node)


def _printable(node: int | str) -> str:
    return str(node) if str(node).isprintable() else repr(node)
