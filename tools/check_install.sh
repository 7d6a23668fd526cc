#!/usr/bin/env bash
# Builds a wheel from the sdist beside an existing torch, as a user would. Then, with no compiler
# in reach, it runs the main example, the command and a sample of the sdist's tests on that wheel.
source tools/common.sh
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
python -m venv "$scratch/venv"
enter_sdist "$scratch"
bin="$scratch/venv/bin"

"$bin/python" tools/install_torch.py
torch_before="$("$bin/pip" freeze | grep '^torch==')"
"$bin/pip" wheel --quiet --no-deps --wheel-dir "$scratch/built" .
wheels="$scratch/built"
if [[ "$(uname)" == Linux ]]; then
  # As cibuildwheel does. torch brings its own libraries, and the wheel must need no others.
  wheels="$scratch/repaired"
  auditwheel repair --exclude 'libtorch*' --exclude 'libc10*' --wheel-dir "$wheels" "$scratch"/built/*.whl
  if python -m zipfile --list "$wheels"/*.whl | grep '\.libs/.*\.so'; then exit 1; fi
fi

wheel=("$wheels"/*.whl)
"$bin/pip" install --quiet "${wheel[0]}"
test "$("$bin/pip" freeze | grep '^torch==')" = "$torch_before"
PATH="$bin" python examples/gcn_inference.py < /dev/null
printf "a,b\nb,c\n" > edges.csv
PATH="$bin" cbm-torch pagerank edges.csv

"$bin/pip" install --quiet "${wheel[0]}[test]"
PATH="$bin" python -m pytest -p sampling --sample 1 "${NATIVE_TESTS[@]}" tests/project/test_docs.py
