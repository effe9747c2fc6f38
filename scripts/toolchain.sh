# shellcheck shell=bash
# Sourced by the other scripts: installs what a build needs, and builds.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# Outside the checkout, so that a fresh clone finds the compiled dependencies.
CACHE=${PG_PRICING_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pg_pricing}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$CACHE/target}
cd "$ROOT" || exit

say() { printf '==> %s\n' "$*" >&2; }

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        die "there is no sudo; run this as root and try again: $*"
    fi
}

# shellcheck source=scripts/apt.sh
source scripts/apt.sh

has_server_and_headers() {
    [[ -x $1 && -x $("$1" --bindir)/postgres && -f $("$1" --includedir-server)/postgres.h ]]
}

# The pg_config of a server that is here already: the one on the path, or else the newest package.
installed_postgresql() {
    local bindir
    for bindir in "$(pg_config --bindir 2>/dev/null)" /usr/lib/postgresql/{18,17,16,15}/bin; do
        if [[ -x $bindir/postgres && $("$bindir/pg_config" --version) =~ ^PostgreSQL\ 1[5-8] ]]; then
            echo "$bindir/pg_config"
            return
        fi
    done
}

find_postgresql() {
    [[ -n ${PG_CONFIG:-}${PG_MAJOR:-} ]] || PG_CONFIG=$(installed_postgresql)
    if [[ -z ${PG_CONFIG:-}${PG_MAJOR:-} ]] && command -v apt-get >/dev/null; then
        PG_MAJOR=$(packaged_major)
        [[ $PG_MAJOR == 1[5-8] ]] || PG_MAJOR=
    fi
    PG_MAJOR=${PG_MAJOR:-15}
    local packaged=/usr/lib/postgresql/$PG_MAJOR/bin/pg_config found version
    found=$(command -v "${PG_CONFIG:-$packaged}") || found=${PG_CONFIG:-$packaged}
    if [[ -x $found ]]; then
        version=$("$found" --version)
        [[ $version =~ ^PostgreSQL\ (1[5-8]) ]] || die "$found is for $version; pg_pricing needs PostgreSQL 15 to 18"
        PG_MAJOR=${BASH_REMATCH[1]}
        packaged=/usr/lib/postgresql/$PG_MAJOR/bin/pg_config
        # One name for each installation, or a second name for it would rebuild pgrx.
        [[ -x $("$found" --bindir)/pg_config ]] && found=$("$found" --bindir)/pg_config
    fi
    if ! has_server_and_headers "$found" && [[ $found == "$packaged" ]] && command -v apt-get >/dev/null; then
        [[ -x ${found%/*}/postgres ]] || install_postgresql "$PG_MAJOR"
        has_server_and_headers "$found" || found=$(unpack_headers "$PG_MAJOR" "$found")
    fi
    has_server_and_headers "$found" || die "no PostgreSQL $PG_MAJOR server with headers at $found; set PG_CONFIG"
    export PG_CONFIG=$found PGRX_PG_CONFIG_PATH=$found
    PACKAGE=$CACHE/package-$PG_MAJOR
    FEATURES=(--no-default-features --features "pg$PG_MAJOR")
}

# Cargo goes by modification times, which mean nothing between two checkouts.
forget_other_checkout() {
    local record=$CARGO_TARGET_DIR/checkout
    if [[ -f $record && $(<"$record") != "$ROOT" ]]; then
        cargo clean --quiet --release -p pg_pricing
        cargo clean --quiet -p pg_test -p bench
    fi
    mkdir -p "$CARGO_TARGET_DIR"
    echo "$ROOT" >"$record"
}

find_cargo() {
    command -v cargo >/dev/null || PATH=$HOME/.cargo/bin:$PATH
    command -v cargo >/dev/null || die "cargo was not found; install Rust 1.95 or later"
}

set_up() {
    find_cargo
    mkdir -p "$CACHE"
    install_packages build-essential clang cmake libclang-dev
    find_postgresql
    forget_other_checkout
}

# Puts the extension's files under $PACKAGE, at the paths that they install to. All SQL is written
# out, so this does what `cargo pgrx package` would, without the minutes that it takes to build.
assemble_package() {
    local scripts extension
    extension=$PACKAGE$("$PG_CONFIG" --sharedir)/extension
    rm -rf "$PACKAGE"
    install -D -m 755 "$CARGO_TARGET_DIR/release/libpg_pricing.so" "$PACKAGE$("$PG_CONFIG" --pkglibdir)/pg_pricing.so"
    install -D -m 644 -t "$extension" sql/pg_pricing--*--*.sql
    sed "s/@CARGO_VERSION@/$(version)/" pg_pricing.control >"$extension/pg_pricing.control"
    mapfile -t scripts < <(grep -o 'sql/[a-z/]*\.sql' src/lib.rs)
    cat "${scripts[@]}" >"$extension/pg_pricing--$(version).sql"
    export PG_PRICING_PACKAGE=$PACKAGE
}

build() {
    set_up
    say "building pg_pricing for $("$PG_CONFIG" --version)"
    cargo build --locked --release -p pg_pricing "${FEATURES[@]}"
    assemble_package
}

# Starts a server that goes away when the script ends, and points libpq at it.
start_throwaway_server() {
    PGHOST=$(scripts/server.sh create "$@")
    export PGHOST PGUSER=postgres PGPORT=5432
    trap '"$ROOT/scripts/server.sh" remove "$PGHOST"' EXIT
}

version() { sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml | head -n 1; }

# A folder that goes away when the script ends, and that the server's user can read.
make_scratch() {
    SCRATCH=$(mktemp -d)
    chmod 755 "$SCRATCH"
    trap 'rm -rf "$SCRATCH"' EXIT
}

# install_python NAME ARGUMENT...: a virtual environment in $CACHE/NAME, with what pip installs for the
# arguments. It is made anew when they change, or a file that they name.
install_python() {
    local home=$CACHE/$1 argument wanted
    shift
    wanted=$(for argument; do if [[ -f $argument ]]; then cat "$argument"; else echo "$argument"; fi; done)
    [[ ! -f $home/installed || $(<"$home/installed") != "$wanted" ]] || return 0
    say "installing Python packages in $home"
    python3 -c 'import ensurepip' 2>/dev/null || install_packages python3 python3-venv
    python3 -m venv --clear "$home"
    "$home/bin/pip" install --quiet --disable-pip-version-check "$@"
    echo "$wanted" >"$home/installed"
}

# Puts the Python linters on the PATH, with what the programs whose types they check import.
install_python_tools() {
    install_python python -r examples/python/requirements.txt -r bench/tpcds/requirements.txt ruff==0.14.0 mypy==1.18.2
    PATH=$CACHE/python/bin:$PATH
}

# Leaves a copy of the Node.js example in $CACHE/node, with what it and its linter need.
install_node_tools() {
    command -v npm >/dev/null || install_packages nodejs npm
    mkdir -p "$CACHE/node"
    cp examples/node/* "$CACHE/node"
    (cd "$CACHE/node" && npm install --silent --no-audit --no-fund --no-package-lock)
}
