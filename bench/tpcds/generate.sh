#!/usr/bin/env bash
# Prints the folder that holds TPC-DS at a scale, which it generates the first time.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../scripts/toolchain.sh"

scale=$1
generator=$(cat bench/tpcds/{generate.py,requirements.txt} | sha256sum)
folder=$CACHE/tpcds-$scale-${generator:0:8}
if [[ ! -d $folder ]]; then
    install_python duckdb -r bench/tpcds/requirements.txt
    say "generating TPC-DS in $folder"
    "$CACHE/duckdb/bin/python" bench/tpcds/generate.py "$scale" "$folder"
fi >&2
echo "$folder"
