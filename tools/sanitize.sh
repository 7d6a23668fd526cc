#!/usr/bin/env bash
# Builds a copy of the library with the address and undefined-behaviour sanitizers, and runs the
# native code's tests against it. Arguments go to pytest.
set -euo pipefail
mkdir -p build/sanitize
cp -pr cbm_torch csrc tests bench tools setup.py pyproject.toml README.md LICENSE build/sanitize
cd build/sanitize
rm -f cbm_torch/*.so
CBM_SANITIZE=1 python setup.py --quiet build_ext --inplace > build.log 2>&1 || { cat build.log; exit 1; }

# Python is not built with the sanitizer, so its runtime comes first. Python never frees everything.
LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 CBM_POOL_MB=0 PYTHONPATH="$PWD" \
  python -m pytest --capture=sys -k "not ctrl_c and not opcheck" "$@" \
  tests/{core,ops,analysis,succinct,io} tests/substitute/test_{dense,dropout}.py \
  tests/nn/test_attention.py --ignore tests/ops/test_accuracy.py --ignore tests/core/test_pool.py
