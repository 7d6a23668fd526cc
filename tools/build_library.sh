#!/usr/bin/env bash
# Builds the native library in the current folder, with a line for each file as it is done.
set -euo pipefail
echo "Compiling the native library, which takes a few minutes the first time"
python setup.py --quiet build_ext --inplace | while IFS= read -r line; do
  if [[ "$line" =~ ^(\[[0-9]+/[0-9]+\]).*\ -c\ .*/(csrc/[^\ ]+\.cpp) ]]; then
    echo "${BASH_REMATCH[1]} ${BASH_REMATCH[2]}"
  else
    echo "$line"
  fi
done
