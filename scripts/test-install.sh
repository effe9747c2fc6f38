#!/usr/bin/env bash
# Checks that installing harms nothing. Then runs the README's example from the .deb, from the tarball,
# and from `make install` in a fresh clone that is then deleted.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"
# shellcheck source=scripts/test-report.sh
source scripts/test-report.sh

scripts/test-apt.sh

find_postgresql
make_scratch
check() { PG_PRICING_PACKAGE=$SCRATCH/$1 scripts/check-pages.sh README.md; }

scripts/package.sh "$SCRATCH"
if [[ $("$PG_CONFIG" --bindir) == /usr/lib/postgresql/* ]]; then
    dpkg-deb --extract "$SCRATCH"/*.deb "$SCRATCH/deb"
    check deb
else
    report_skip "the .deb" "it is for Debian's PostgreSQL"
fi

tar --extract --file "$SCRATCH"/*.tar.gz --strip-components 1 -C "$SCRATCH"
install -D -t "$SCRATCH/tarball$("$PG_CONFIG" --pkglibdir)" "$SCRATCH"/lib/*
install -D -t "$SCRATCH/tarball$("$PG_CONFIG" --sharedir)/extension" "$SCRATCH"/extension/*
check tarball

git clone --quiet "file://$ROOT" "$SCRATCH/clone"
DESTDIR=$SCRATCH/installed make -C "$SCRATCH/clone" install
rm -rf "$SCRATCH/clone"
check installed
