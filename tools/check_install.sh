#!/usr/bin/env bash
# Installs a wheel built from the sdist beside an existing torch, as a user would, and runs the
# main example outside the checkout. The argument is a Python that has `build`.
set -euo pipefail
python="$1"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --sdist --outdir "$scratch" . > /dev/null
"$python" -m venv "$scratch/venv"
cp -r examples "$scratch"
cd "$scratch"

venv/bin/pip install --quiet torch==2.13.0
torch_before="$(venv/bin/pip freeze | grep '^torch==')"
venv/bin/pip wheel --quiet --no-deps cbm_torch-*.tar.gz
venv/bin/pip install --quiet cbm_torch-*.whl
test "$(venv/bin/pip freeze | grep '^torch==')" = "$torch_before"
venv/bin/python examples/gcn_inference.py < /dev/null
printf "a,b\nb,c\n" > edges.csv
venv/bin/cbm-torch pagerank edges.csv
