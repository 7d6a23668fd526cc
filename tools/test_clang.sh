#!/usr/bin/env bash
# Builds a copy of the library as macOS does, with clang and libc++ and without OpenMP, and runs a
# sample of the native code's tests against it. Arguments go to pytest.
source tools/common.sh
enter_clang_build
python -m pytest -p sampling --sample 8 "$@" "${NATIVE_TESTS[@]}"
