#!/usr/bin/env bash
# Cross-compiles a copy of the library for 64-bit ARM, and runs a sample of the native code's tests
# under qemu. It needs Debian or a relative, and no root. Arguments go to pytest.
source tools/common.sh
require "install qemu-user and g++-aarch64-linux-gnu" qemu-aarch64 aarch64-linux-gnu-g++
enter_copy arm
root="$PWD/root" packages="$PWD/packages"

# The system's Python for ARM, fetched with an apt state of its own and only unpacked.
if [[ ! -x "$root/usr/bin/python3" ]]; then
  mkdir -p apt/{lists,archives}/partial "$root"
  touch apt/status
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
    -o Dir::State="$PWD/apt" -o Dir::State::status="$PWD/apt/status" -o Dir::Cache="$PWD/apt"
    -o APT::Sandbox::User="$(id -un)")
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends --yes python3 libstdc++6
  for package in apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
  [[ -e "$root/lib" ]] || ln -s usr/lib "$root/lib"
fi
arm_python=(qemu-aarch64 -L "$root" "$root/usr/bin/python3")

# 2.10 is the last torch whose usual wheel for ARM comes without CUDA.
if [[ ! -d "$packages/torch" ]]; then
  version="$("${arm_python[@]}" -c 'import platform; print(platform.python_version())')"
  uv pip install --quiet --target "$packages" --python-version "$version" --only-binary :all: \
    --python-platform aarch64-manylinux_2_28 torch==2.10.0 -r pyproject.toml --extra test
  python -m compileall -q -j 0 "$packages"/{torch,torch_geometric,scipy,numpy,sympy} > /dev/null || true
fi

CC=aarch64-linux-gnu-gcc CXX=aarch64-linux-gnu-g++ LDFLAGS="-L$packages/torch/lib" tools/build_library.sh
PYTHONPATH="$PWD:$packages" "${arm_python[@]}" -m pytest -p sampling --sample 1 "$@" \
  "${NATIVE_TESTS[@]}" --ignore tests/analysis/test_spectral.py  # minutes of emulated LAPACK
