#!/usr/bin/env bash
# The cmake that Cargo's build of HiGHS runs. Most of that build went into compiling the same headers
# for each of some 200 files, so this has it compile 16 at a time, with the same optimizations.
[[ $1 == --* ]] || set -- "$@" -DCMAKE_UNITY_BUILD=ON -DCMAKE_UNITY_BUILD_BATCH_SIZE=16
exec cmake "$@"
