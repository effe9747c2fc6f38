# shellcheck shell=bash
# Sourced by toolchain.sh: gets system packages, and leaves alone all that is installed or running.

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

# Has apt prefer the versions that are installed, also for other packages from the same source.
# The newest libc6-dev, for one, needs the newest libc6.
pin_installed_versions() {
    local preferences=''
    eval "$(apt-config shell preferences Dir::Etc::Preferences/f)"
    [[ ! -f $preferences ]] || { cat "$preferences" && echo; }
    dpkg-query -W -f '${db:Status-Status} ${source:Package} ${Version}\n' | sort -u |
        awk '$1 == "installed" { printf "Package: src:%s\nPin: version %s\nPin-Priority: 999\n\n", $2, $3 }'
}

# Adds packages, or else changes nothing and says what would be needed. An upgrade of PostgreSQL
# restarts its clusters, and one of a library changes what they load.
install_packages() (
    local package plan changes missing=() path=$PATH
    if ! command -v dpkg-query >/dev/null; then
        say "not Debian or Ubuntu, so assuming that you have: $*"
        return
    fi
    for package in "$@"; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing system packages: ${missing[*]}"
    as_root apt-get update -q >&2 || exit
    make_scratch
    pin_installed_versions >"$SCRATCH/preferences"
    local install=(apt-get install -qy --no-install-recommends -o APT::Get::AutomaticRemove=false "${missing[@]}")
    local pinned=("${install[@]}" -o "Dir::Etc::Preferences=$SCRATCH/preferences")
    if ! plan=$(LC_ALL=C "${pinned[@]}" --simulate 2>/dev/null); then
        plan=$(LC_ALL=C "${install[@]}" --simulate) || die "apt cannot install ${missing[*]}"$'\n'"$plan"
        pinned=("${install[@]}")
    fi
    # "Inst NAME [VERSION]" replaces that version.
    changes=$(awk '/^Inst [^ ]+ \[/ { print "    upgrade " $2 } /^(Remv|Purg) / { print "    remove " $2 }' <<<"$plan")
    [[ -z $changes ]] || die "nothing was installed, since apt would also
$changes
That can restart a server. When it suits you, run this as root and try again:
    apt-get install --no-install-recommends ${missing[*]}"

    # Packages start services through these two, and needrestart restarts others after any install.
    mkdir "$SCRATCH/bin"
    ln -s /bin/true "$SCRATCH/bin/invoke-rc.d"
    ln -s /bin/true "$SCRATCH/bin/deb-systemd-invoke"
    eval "$(apt-config shell path DPkg::Path)"
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        "${pinned[@]}" --no-remove -o "DPkg::Path=$SCRATCH/bin:$path" >&2
)

# The major version that this release of Debian or Ubuntu comes with.
packaged_major() {
    as_root apt-get update -q >&2 || exit
    apt-cache show --no-all-versions postgresql | sed -n 's/^Version: \([0-9]*\).*/\1/p'
}

install_postgresql() {
    local setting=/etc/postgresql-common/createcluster.d/pg_pricing.conf status=0
    as_root apt-get update -q >&2
    apt-cache show "postgresql-$1" 2>/dev/null | grep '^Filename:' >/dev/null ||
        die "apt has no PostgreSQL $1. Add the source at https://apt.postgresql.org, or set PG_CONFIG"
    # The package would otherwise create a cluster of its own.
    as_root mkdir -p "${setting%/*}"
    echo 'create_main_cluster = false' | as_root tee "$setting" >/dev/null
    install_packages "postgresql-$1" || status=$?
    as_root rm "$setting"
    return "$status"
}

# unpack_headers MAJOR PG_CONFIG: prints a pg_config like that one, but with headers in the cache.
# Their package is not installed, because it needs the libpq of its own version, and all of LLVM.
unpack_headers() (
    local package=postgresql-server-dev-$1 release home
    release=$(dpkg-query -W -f '${Version}' "postgresql-$1") || exit
    home=$CACHE/headers-${release//[^0-9a-z.]/-}
    if [[ ! -x $home/pg_config ]]; then
        say "unpacking $package into $home"
        make_scratch
        cd "$SCRATCH" || exit
        download() { apt-get download -q "$1" >/dev/null 2>&1; }
        # Old versions leave the archive, and a library works with all of its major version.
        download "$package=$release" || { as_root apt-get update -q >&2 && download "$package=$release"; } ||
            { say "apt has no headers of $release, so taking its newest of PostgreSQL $1" && download "$package"; } ||
            die "apt cannot download $package. Install it, or set PG_CONFIG to a PostgreSQL with headers"
        mkdir -p "$home" && dpkg-deb --extract ./*.deb "$home" || exit
        cat >pg_config <<END
#!/usr/bin/env bash
[[ \$* != --includedir-server ]] || printf %s $(printf %q "$home")
exec $(printf %q "$2") "\$@"
END
        install -m 755 pg_config "$home" || exit
    fi
    echo "$home/pg_config"
)
