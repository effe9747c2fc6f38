#!/usr/bin/env bash
# Throwaway PostgreSQL servers. Each has a private directory with its own copy
# of the installation and listens only on a socket there, so it needs no
# privileges and touches no other cluster.
#
#   server.sh create [SETTING=VALUE...]   start a server and print its directory
#   server.sh follow DIR                  the same, as a standby of the one in DIR
#   server.sh crash DIR                   stop it without a checkpoint, and start it again
#   server.sh remove DIR                  stop it and delete it
#
# Needs PG_CONFIG, and PG_PRICING_PACKAGE to create one.
set -euo pipefail

bindir=$("$PG_CONFIG" --bindir)
prefix=${bindir%/*}

# PostgreSQL will not run as root. No error may have a backtrace, even where Rust is asked for one.
as_owner() {
    local owner=()
    ((EUID != 0)) || owner=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)
    (cd / && unset PGHOST PGPORT PGDATA && RUST_BACKTRACE=1 "${owner[@]}" "$@" </dev/null)
}

# PostgreSQL finds its libraries and scripts relative to its own executable.
copy_installation() {
    local source
    for source in "$("$PG_CONFIG" --pkglibdir)" "$("$PG_CONFIG" --sharedir)"; do
        mkdir -p "$1$source"
        find "$source" -mindepth 1 -maxdepth 1 ! -name bitcode -exec cp -rL -t "$1$source" {} +
    done
    mkdir -p "$1$bindir"
    cp "$bindir"/{postgres,initdb,pg_ctl,pg_basebackup} "$1$bindir"
    cp -r "$PG_PRICING_PACKAGE"/. "$1"
}

# conda-forge's build works only where it is. test-versions.sh marks those that it made for us.
share_installation() {
    mkdir -p "$1${prefix%/*}"
    ln -s "$prefix" "$1$prefix"
    cp -r --update --remove-destination "$PG_PRICING_PACKAGE$prefix"/. "$prefix"
}

make_directory() {
    local dir
    dir=$(mktemp -d "${TMPDIR:-/tmp}/pg_pricing.XXXXXX")
    if [[ -f $prefix/only-for-tests ]]; then
        share_installation "$dir/install"
    else
        copy_installation "$dir/install"
    fi
    ((EUID != 0)) || chown -R -P nobody "$dir"
    echo "$dir"
}

control() {
    local dir=$1
    shift
    as_owner "$dir/install$bindir/pg_ctl" --silent --wait --pgdata "$dir/data" --log "$dir/log" "$@"
}

start() {
    local dir=$1
    shift
    printf '%s\n' "listen_addresses = ''" "port = 5432" "unix_socket_directories = '$dir'" "$@" >>"$dir/data/postgresql.conf"
    control "$dir" start || {
        cat "$dir/log" >&2
        exit 1
    }
    echo "$dir"
}

command=$1
shift
case $command in
create)
    dir=$(make_directory)
    # pg_upgrade wants the same on both sides, and PostgreSQL 18 has changed the default.
    checksums=()
    [[ $("$bindir/initdb" --help) != *--no-data-checksums* ]] || checksums=(--no-data-checksums)
    as_owner "$dir/install$bindir/initdb" --pgdata "$dir/data" --username postgres --auth trust \
        --encoding UTF8 --locale C.UTF-8 --no-sync "${checksums[@]}" >/dev/null
    start "$dir" "$@"
    ;;
follow)
    dir=$(make_directory)
    as_owner "$dir/install$bindir/pg_basebackup" --host "$1" --username postgres --pgdata "$dir/data" \
        --write-recovery-conf --checkpoint fast --no-sync
    start "$dir"
    ;;
crash)
    control "$1" --mode immediate restart
    ;;
remove)
    [[ -d $1/install && -d $1/data ]] || exit 0
    [[ ! -f $1/data/postmaster.pid ]] || control "$1" --mode immediate stop || true
    rm -rf "$1"
    ;;
*)
    echo "unknown command: $command" >&2
    exit 2
    ;;
esac
