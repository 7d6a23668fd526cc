#!/usr/bin/env bash
# Tests the 64-byte vectors of the AVX-512 kernels on an x86-64 processor that needs only AVX2, by
# compiling them for the baseline instruction set. Arguments go to pytest.
#
# It shares the object files of test_clang.sh. clang splits a long vector into registers, where gcc
# takes many operations lane by lane.
source tools/common.sh
CBM_EMULATE_AVX512=1 enter_clang_build
CBM_TARGET=avx512 python -m pytest -p sampling --sample 4 --emulated "$@" "${NATIVE_TESTS[@]}"
