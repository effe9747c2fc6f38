#!/usr/bin/env bash
# Installs a release build into the PostgreSQL that PG_CONFIG names, under DESTDIR if it is set.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

build
while IFS= read -r -d '' file; do
    target=${DESTDIR:-}${file#"$PACKAGE"}
    mode=644
    [[ $file != *.so ]] || mode=755
    say "installing $target"
    # install replaces the file, so a running server keeps the library that it has loaded.
    install -D -m "$mode" "$file" "$target" 2>/dev/null || as_root install -D -m "$mode" "$file" "$target"
done < <(find "$PACKAGE" -type f -print0)
say "done. In a database, as a superuser: CREATE EXTENSION pg_pricing;"
