#!/usr/bin/env bash
# Builds a .deb and a tarball for the PostgreSQL that PG_CONFIG names, into dist/ or the folder given.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

# The licences of the crates and of HiGHS ask that their texts go with the library.
notices() {
    local name release licence folders folder file
    folders=$(cargo metadata --locked --format-version 1 --filter-platform "$(rustc --print host-tuple)" | grep -o '"manifest_path":"[^"]*"' | cut -d '"' -f 4)
    cargo tree --locked -p pg_pricing "${FEATURES[@]}" --edges normal,no-proc-macro --prefix none --no-dedupe --format '{p} {l}' |
        grep -v '^pg_pricing ' | sort -u | while read -r name release licence; do
        printf '\n======== %s %s: %s\n' "$name" "${release#v}" "$licence"
        folder=$(grep -F "/$name-${release#v}/Cargo.toml" <<<"$folders")
        find "${folder%/*}" -maxdepth 2 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname '*notice*' \) | sort | while read -r file; do
            echo && cat "$file"
        done
    done
}

build
install_packages dpkg-dev
make_scratch
output=${1:-dist}
mkdir -p "$output"
release=$(version)
architecture=$(dpkg --print-architecture)

files=$SCRATCH/pg_pricing-$release-pg$PG_MAJOR-linux-$architecture
install -D -m 755 -s -t "$files/lib" "$PACKAGE$("$PG_CONFIG" --pkglibdir)/pg_pricing.so"
install -D -m 644 -t "$files/extension" "$PACKAGE$("$PG_CONFIG" --sharedir)"/extension/*
install -D -m 644 -t "$files/doc" LICENSE README.md
notices >"$files/doc/THIRD-PARTY"
install -D -m 644 -t "$files/doc/docs" docs/*
tar --create --gzip --owner 0 --group 0 --file "$output/${files##*/}.tar.gz" -C "$SCRATCH" "${files##*/}"

# At Debian's paths, wherever the PostgreSQL that it was built against is.
name=postgresql-$PG_MAJOR-pg-pricing
tree=$SCRATCH/debian/$name
install -d -m 755 "$tree"/{DEBIAN,usr/lib/postgresql/"$PG_MAJOR",usr/share/postgresql/"$PG_MAJOR",usr/share/doc}
cp -r "$files/lib" "$tree/usr/lib/postgresql/$PG_MAJOR"
cp -r "$files/extension" "$tree/usr/share/postgresql/$PG_MAJOR"
cp -r "$files/doc" "$tree/usr/share/doc/$name"
mv "$tree/usr/share/doc/$name"/{LICENSE,copyright}
touch "$SCRATCH/debian/control"
# The library's other symbols are the server's.
libraries=$(cd "$SCRATCH" && dpkg-shlibdeps -O --warnings=0 "$tree/usr/lib/postgresql/$PG_MAJOR/lib/pg_pricing.so")
cat >"$tree/DEBIAN/control" <<END
Package: $name
Version: $release
Architecture: $architecture
Maintainer: ${MAINTAINER:-The pg_pricing project}
Section: database
Priority: optional
Installed-Size: $(du -sk "$tree/usr" | cut -f 1)
Depends: postgresql-$PG_MAJOR, ${libraries#shlibs:Depends=}
Description: prices SQL queries by the information they disclose
 A PostgreSQL extension with which sellers put tables on sale, and buyers
 get quotes for queries and buy their answers.
END
dpkg-deb --root-owner-group --build "$tree" "$output/${name}_${release}_$architecture.deb" >/dev/null
say "wrote $output/${name}_${release}_$architecture.deb and $output/${files##*/}.tar.gz"
