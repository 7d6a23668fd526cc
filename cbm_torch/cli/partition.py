"""cbm-torch partition"""

import argparse
from pathlib import Path

from cbm_torch._core import csr
from cbm_torch.cli import Output, say
from cbm_torch.cli.source import open_source
from cbm_torch.distributed.files import write_shards
from cbm_torch.distributed.partition import partition


def run(args: argparse.Namespace) -> Output:
    source = open_source(args)
    matrix = csr.to_csr(source.to_scipy())
    say("partitioning")
    cut = partition(matrix, args.parts, args.method)
    write_shards(matrix, source.ids, cut.part_of, args.parts, Path(args.output))
    largest = max(cut.work) / max(1, sum(cut.work))
    text = (
        f"{args.output}: {args.parts} shards ({cut.method}). The largest has {largest:.0%} of the "
        f"work, and a product sends {cut.boundary:,} rows."
    )
    result = {"method": cut.method, "work": cut.work, "boundary_rows": cut.boundary}
    return {"output": args.output, **result}, text
