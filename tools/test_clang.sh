#!/usr/bin/env bash
# Builds a copy of the library as macOS does, with clang and libc++ and without OpenMP, and runs a
# sample of the native code's tests against it. Arguments go to pytest.
source tools/common.sh
require "on Debian, install clang, libc++-dev and libc++abi-dev" clang++
enter_copy clang
CC=clang CXX=clang++ CPPFLAGS=-stdlib=libc++ LDFLAGS=-stdlib=libc++ tools/build_library.sh
if [[ "$(uname)" == Linux ]]; then
  g++ -shared -fPIC -o one_runtime.so tools/one_runtime.cpp
  export LD_PRELOAD="$PWD/one_runtime.so"
fi
python -m pytest -p sampling --sample 8 "$@" "${NATIVE_TESTS[@]}"
