"""Runs train_gcn.py as it is, and under `cbm-torch run`, and sets the two outputs side by side."""

import math
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).with_name("train_gcn.py")


def figures(*launcher: str) -> dict[str, float]:
    command = [sys.executable, *launcher, str(SCRIPT)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return {name: float(value) for name, value in (line.split(":") for line in output.splitlines())}


def main() -> None:
    print(f"Training with {SCRIPT.name}, first stock and then accelerated", flush=True)
    stock, ours = figures(), figures("-m", "cbm_torch", "run")
    print(f"{'':<18}{'PyG':>10}{'cbm-torch':>11}")
    for name in stock:
        print(f"{name:<18}{stock[name]:>10.4f}{ours[name]:>11.4f}")
    losses = [name for name in stock if name.startswith("Loss")]
    if not all(math.isclose(ours[name], stock[name], rel_tol=0.01) for name in losses):
        raise SystemExit("The loss curves differ")
    print(f"The same loss curve, {stock['Seconds'] / ours['Seconds']:.1f}× as fast\n")


if __name__ == "__main__":
    main()
