#!/usr/bin/env bash
# Builds the sdist with the "oldest" Python and packages that pyproject.toml allows, or with the
# "newest" packages, and runs its tests. Further arguments go to pytest.
source tools/common.sh
case "$1" in
  oldest) python="$(sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)" resolution=lowest-direct ;;
  newest) python="${NEWEST_PYTHON:-3.13}" resolution=highest ;;
  *) echo "usage: $0 oldest|newest" >&2; exit 2 ;;
esac
folder="$PWD/build/$1"
shift
if [[ "$(uname)" == Linux && -z "${UV_TORCH_BACKEND:-}" ]]; then
  echo "This downloads torch with about 3 GB of CUDA, unless UV_TORCH_BACKEND=cpu is set."
fi

rm -rf "$folder"
uv venv --quiet --python "$python" "$folder/venv"
enter_sdist "$folder"
install=(uv pip install --python "$folder/venv" --resolution "$resolution")
# torch comes first, so that the library is built against it.
"${install[@]}" -r pyproject.toml --extra test
"${install[@]}" --no-deps .
"$folder/venv/bin/python" -m pytest --numprocesses auto --maxprocesses 4 "$@"
