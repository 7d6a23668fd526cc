"""Work in which there is little or nothing to gain, and what single operators gain."""

import argparse
import copy
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric import loader
from torch_geometric.nn.models import EdgeCNN

import cbm_torch as cbm
from bench import harness, molecules
from cbm_torch.cli import timing

Work = Callable[[], object]
Race = tuple[Work, Work]  # stock, and ours


def converted(model: nn.Module, make: Callable[[nn.Module], Work]) -> Race:
    return make(model), make(cbm.accelerate(copy.deepcopy(model)))


def in_a_block(work: Work) -> Race:
    """As under `cbm-torch run`."""
    return work, cbm.accelerated()(work)


def predicting(model: nn.Module, batches: Sequence[tuple[Any, ...]]) -> Work:
    model.eval()
    return torch.no_grad()(lambda: [model(*batch) for batch in batches])


def training(model: nn.Module, batches: Any) -> Work:
    optimizer = torch.optim.Adam(model.parameters(), 1e-5)

    def epoch() -> None:
        for batch in batches:
            optimizer.zero_grad()
            model(*batch).square().mean().backward()
            optimizer.step()

    return epoch


def single_molecules(layer: str) -> Race:
    batches = [(data,) for data in molecules.molhiv()[:100]]
    return converted(molecules.PropertyPredictor(layer), partial(predicting, batches=batches))


def batches_of_molecules(layer: str, size: int) -> Race:
    batches = [(batch,) for batch in loader.DataLoader(molecules.molhiv()[: 4 * size], size)]
    return converted(molecules.PropertyPredictor(layer), partial(training, batches=batches))


def forces(frames: int) -> Race:
    inputs = molecules.acetylacetone(frames)
    return converted(molecules.ForceField().eval(), lambda model: partial(model, *inputs))


def chgnet() -> Race:
    from chgnet.model import CHGNet
    from pymatgen.core import Lattice, Structure

    model, places = CHGNet.load(use_device="cpu", verbose=False), [[0, 0, 0], [0.5, 0.5, 0.5]]
    salt = Structure.from_spacegroup("Fm-3m", Lattice.cubic(5.64), ["Na", "Cl"], places) * 2
    return in_a_block(partial(model.predict_graph, model.graph_converter(salt)))


def chemprop() -> Race:
    from chemprop import data, models
    from chemprop import nn as layers

    smiles = ["CC(=O)Oc1ccccc1C(=O)O", "Cn1cnc2c1c(=O)n(C)c(=O)n2C", "CC(C)Cc1ccc(cc1)C(C)C(=O)O"]
    points = [data.MoleculeDatapoint.from_smi(text) for text in smiles * 21]
    batch = next(iter(data.build_dataloader(data.MoleculeDataset(points), shuffle=False)))
    parts = layers.BondMessagePassing(), layers.MeanAggregation(), layers.RegressionFFN()
    return in_a_block(training(models.MPNN(*parts), [(batch.bmg,)]))


def perceptron_with_a_loader() -> Race:
    batches = DataLoader(TensorDataset(torch.rand(2048, 32)), 64, shuffle=True)
    return in_a_block(training(molecules.perceptron(32, 64, 64, 1), batches))


def pygs_loader() -> Race:
    return in_a_block(partial(list, loader.DataLoader(molecules.molhiv(), 32, shuffle=True)))


def recurrent_loop() -> Race:
    cell, sequence = nn.GRUCell(64, 64), torch.rand(200, 16, 64)

    def work() -> None:
        state = torch.zeros(16, 64)
        for x in sequence:
            state = cell(x, state)
        state.sum().backward()

    return in_a_block(work)


def sparse_features(rows: int, columns: int, width: int, density: float) -> Race:
    """The product with a mask leaves -0.0 where a feature was negative."""
    x = torch.randn(rows, columns) * (torch.rand(rows, columns) < density)
    return in_a_block(predicting(nn.Linear(columns, width), [(x,)] * 10))


def narrow_rows() -> Race:
    x, index = torch.randn(100_000, 8, requires_grad=True), torch.randint(100_000, (8192,))
    return in_a_block(lambda: [torch.autograd.grad(x[index].sum(), x)[0][0] for _ in range(10)])


def convolutions() -> Race:
    blocks = [layer for _ in range(4) for layer in (nn.Conv2d(32, 32, 3, padding=1), nn.ReLU())]
    batches = [(torch.rand(32, 32, 96, 96),)]
    return converted(nn.Sequential(*blocks), partial(training, batches=batches))


def wide_perceptron() -> Race:
    model, batches = molecules.perceptron(128, 512, 384, 256, 16), [(torch.rand(60_000, 128),)]
    return converted(model, partial(predicting, batches=batches))


def edge_convolutions() -> Race:
    batches = [(torch.rand(20_000, 64), torch.randint(20_000, (2, 200_000)))]
    return converted(EdgeCNN(64, 64, 2), partial(training, batches=batches))


def dropout() -> Race:
    return in_a_block(partial(nn.functional.dropout, torch.rand(10**6)))


def dense_product() -> Race:
    operands: tuple[Tensor, Tensor] = torch.rand(20_000, 256), torch.rand(256, 256)
    return in_a_block(partial(nn.functional.linear, *operands))


TIMED: dict[str, Callable[[], Race]] = {
    **{f"One molecule a call, {n}": partial(single_molecules, n) for n in ("GINE", "GIN", "SAGE")},
    **{
        f"Training {layer}, batches of {size}": partial(batches_of_molecules, layer, size)
        for layer in ("GINE", "PNA")
        for size in (32, 256)
    },
    "Forces of one molecule": partial(forces, 1),
    "Forces of 32 molecules": partial(forces, 32),
    **({"CHGNet, 64 atoms": chgnet} if find_spec("chgnet") else {}),
    **({"Training chemprop": chemprop} if find_spec("chemprop") else {}),
    "An MLP with a DataLoader": perceptron_with_a_loader,
    "PyG's loader alone": pygs_loader,
    "A GRUCell loop": recurrent_loop,
    "A linear layer on x * mask": partial(sparse_features, 20_000, 1000, 16, 0.02),
    "A linear layer on one sparse row": partial(sparse_features, 1, 100_000, 256, 0.001),
    "A linear layer with one output": partial(sparse_features, 20_000, 1000, 1, 0.05),
    "A narrow x[index]": narrow_rows,
    "Dropout of a million elements": dropout,
    "A dense product, 20,000 × 256 × 256": dense_product,
}
WEIGHED: dict[str, Callable[[], Race]] = {
    "Training a CNN": convolutions,
    "An MLP's inference": wide_perceptron,
    "Training EdgeConv": edge_convolutions,
}


def peak(name: str, contender: int) -> int:
    warnings.filterwarnings("ignore", "accelerate")
    work = WEIGHED[name]()[contender]
    return harness.peak_memory(lambda: [work() and None for _ in range(3)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows that have one of these")
    parser.add_argument("--seconds", type=float, default=3.0, help="least time for each case")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "accelerate")
    report = harness.Report("overhead")
    report.table("Against stock", "Work", "Stock, ms", "Times as fast", "Peak memory")
    for name, make in (TIMED | WEIGHED).items():
        if args.words and not any(word in name for word in args.words):
            continue
        torch.manual_seed(0)
        cbm.empty_cache()
        times = timing.race(dict(zip(("stock", "ours"), make(), strict=True)), args.seconds)
        peaks = [harness.in_fresh_process(peak, name, side) for side in (0, 1) if name in WEIGHED]
        memory = peaks[1] / peaks[0] if peaks else "–"
        report.row(name, 1e3 * times["stock"], times["stock"] / times["ours"], memory)


if __name__ == "__main__":
    main()
