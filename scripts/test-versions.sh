#!/usr/bin/env bash
# Runs the tests on PostgreSQL 16, 17 and 18, or on those of the first argument. Further ones select tests.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

# Prints the pg_config of the system's package, or else of conda-forge's build.
provide_postgresql() {
    local packaged=/usr/lib/postgresql/$1/bin/pg_config home=$CACHE/postgresql-$1
    if has_server_and_headers "$packaged"; then
        echo "$packaged"
        return
    fi
    # Root's servers run as another user, who must be able to read the time zones there.
    ((EUID != 0)) || home=/var/cache/pg_pricing/postgresql-$1
    if [[ ! -f $home/only-for-tests ]]; then
        command -v micromamba >/dev/null || die "install postgresql-$1 and postgresql-server-dev-$1, or micromamba"
        say "installing PostgreSQL $1 into $home"
        micromamba create --quiet --yes --prefix "$home" --channel conda-forge "postgresql=$1" >&2 ||
            die "micromamba could not install PostgreSQL $1"
        # It was configured for a C library that still had this header.
        echo '#include <locale.h>' >"$home/include/server/xlocale.h"
        touch "$home/only-for-tests"
    fi
    echo "$home/bin/pg_config"
}

# The test of pg_upgrade starts from the system's PostgreSQL 15.
oldest=/usr/lib/postgresql/15/bin/pg_config
if [[ -x ${oldest%/*}/postgres ]]; then
    (PG_CONFIG=$oldest build)
    export OLD_PG_CONFIG=$oldest OLD_PG_PRICING_PACKAGE=$CACHE/package-15
fi

for major in ${1:-16 17 18}; do
    config=$(provide_postgresql "$major")
    PG_CONFIG=$config ONLY_SERVER_TESTS=1 scripts/test.sh "${@:2}"
done
