#!/usr/bin/env bash
# Builds a copy of the library with the address and undefined-behaviour sanitizers, and runs the
# native code's tests against it. Arguments go to pytest.
source tools/common.sh
enter_copy sanitize
CBM_SANITIZE=1 tools/build_library.sh

# Python is not built with the sanitizer, so its runtime comes first. Python never frees everything.
LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 CBM_POOL_MB=0 \
  python -m pytest --capture=sys -k "not ctrl_c and not opcheck" "$@" "${NATIVE_TESTS[@]}" \
  --ignore tests/ops/test_accuracy.py --ignore tests/core/test_pool.py
