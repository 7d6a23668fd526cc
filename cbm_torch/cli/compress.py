"""cbm-torch compress"""

import argparse
from dataclasses import asdict
from pathlib import Path

from cbm_torch._core.recipe import Recipe
from cbm_torch.cli import Output
from cbm_torch.cli.source import open_source
from cbm_torch.io import saved


def run(args: argparse.Namespace) -> Output:
    Recipe.checked("auto" if args.method is None else args.method)
    source = open_source(args)
    A = source.compressed(args.method, args.subtract)
    saved.write(A, Path(args.output), source.extras())
    report = A.report()
    text = f"{args.output}: {report.nnz:,} entries became {report.entries:,} ({report.method})"
    return {"output": args.output, "shape": A.shape, **asdict(report)}, text
