#!/usr/bin/env bash
# Runs the README's commands as an ordinary user in a new Debian 13, which has PostgreSQL 17, and
# installs the .deb there with apt. Arguments select tests. Only the user's home is kept for next time.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

# Runs as root, in namespaces that take all mounts and processes along when it ends.
enter() {
    local folder=$1 uid=$2 rust=$3 data=$4 root=$1/root certificates=/etc/ssl/certs/ca-certificates.crt
    shift 4
    say "installing Debian 13 into $root"
    debootstrap --variant=minbase --include=ca-certificates,make,sudo trixie "$root" >"$folder/log" || die "$(tail "$folder/log")"
    chroot "$root" useradd --non-unique --uid "$uid" user
    echo 'user ALL = NOPASSWD: ALL' >"$root/etc/sudoers.d/user"
    echo "127.0.0.1 localhost $HOSTNAME" >"$root/etc/hosts"
    # Whatever lets this machine reach crates.io.
    cat /etc/hosts >>"$root/etc/hosts"
    cp "$certificates" "$root/opt/certificates"
    chown -R "$uid" "$folder/home"

    mount -t proc proc "$root/proc"
    mount -t tmpfs tmpfs "$root/dev/shm"
    mount -t devpts -o newinstance,ptmxmode=666 devpts "$root/dev/pts"
    mount --mkdir --bind "$folder/home" "$root/home/user"
    mount --mkdir --bind -o ro "$rust" "$root/opt/rust"
    [[ ! -d $data ]] || mount --mkdir --bind -o ro "$data" "$root/opt/data"
    chroot "$root" setpriv --reuid=user --regid=user --init-groups env -i -C /home/user/pg_pricing \
        HOME=/home/user LANG=C.UTF-8 PATH=/opt/rust/bin:/usr/bin:/bin CARGO_HTTP_CAINFO=/opt/certificates \
        PG_PRICING_DATA=/opt/data "$@"
}

timed() {
    local TIMEFORMAT="==> $*: %0R s, with %0U s of user and %0S s of system time"
    time "$@"
}

as_user() {
    export EXPECTED_SKIPS='.* needs PostgreSQL 18|pg_upgrade needs .*'
    [[ -d $PG_PRICING_DATA ]] || EXPECTED_SKIPS+='|the data set .* is not in .*'
    # With nothing to add, the README's server has only what is installed.
    check_installed() { PG_PRICING_PACKAGE=$(mktemp -d) scripts/check-pages.sh README.md; }

    timed make demo
    make demo-stop
    [[ -z $(pg_lsclusters --no-header) ]] || die "make demo created a cluster"

    make package
    sudo apt-get install -qy "./dist/postgresql-17-pg-pricing_$(version)_$(dpkg --print-architecture).deb"
    check_installed
    sudo apt-get purge -qy postgresql-17-pg-pricing
    [[ -z $(find /usr/{lib,share}/postgresql -name 'pg_pricing*') ]] || die "apt left files of the .deb behind"

    make install
    check_installed

    install_packages pgbouncer
    timed make test TEST="$*"
}

case ${1:-} in
--enter) enter "${@:2}" ;;
--as-user) as_user "${@:2}" ;;
*)
    find_cargo
    install_packages debootstrap debian-archive-keyring git
    folder=$CACHE/debian-13
    # Nobody else may reach the sudo in there.
    install -d -m 700 "$folder"
    remove_system() { as_root rm -rf --one-file-system "$folder/root" "$folder/home/pg_pricing"; }
    remove_system
    trap remove_system EXIT
    mkdir -p "$folder/home/pg_pricing"
    git ls-files -z --cached --others --exclude-standard | tar --create --null --ignore-failed-read --files-from - |
        tar --extract -C "$folder/home/pg_pricing"
    as_root unshare --mount --pid --fork --kill-child "$ROOT/scripts/test-debian.sh" --enter \
        "$folder" "$((EUID ? EUID : 1000))" "$(rustc --print sysroot)" "$(realpath -m "${PG_PRICING_DATA:-data}")" \
        ${CARGO_BUILD_JOBS:+"CARGO_BUILD_JOBS=$CARGO_BUILD_JOBS"} ${RUST_TEST_THREADS:+"RUST_TEST_THREADS=$RUST_TEST_THREADS"} \
        scripts/test-debian.sh --as-user "$@"
    ;;
esac
