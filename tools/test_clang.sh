#!/usr/bin/env bash
# Builds a copy of the library as macOS does, with clang and libc++ and without OpenMP, and runs a
# sample of the native code's tests against it. Arguments go to pytest.
source tools/common.sh
require "on Debian, install clang, libc++-dev and libc++abi-dev" clang++
enter_copy clang
CC=clang CXX=clang++ CPPFLAGS=-stdlib=libc++ LDFLAGS=-stdlib=libc++ tools/build_library.sh
python -m pytest -p sampling --sample 8 "$@" "${NATIVE_TESTS[@]}"
