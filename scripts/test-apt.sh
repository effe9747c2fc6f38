#!/usr/bin/env bash
# Tests apt.sh with the real apt and dpkg, on a system of a few made-up packages in a scratch folder.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

install_packages dpkg-dev
make_scratch
system=$SCRATCH/system archive=$SCRATCH/archive services=$SCRATCH/services
CACHE="$SCRATCH/a cache"
mkdir -p "$archive" "$SCRATCH/bin" "$system"/{etc/apt/{apt.conf,preferences}.d,var/{lib/dpkg,log/apt,cache/apt}}
touch "$system/var/lib/dpkg/status" "$services"
echo "deb [trusted=yes] copy:$archive ./" >"$system/etc/apt/sources.list"
export APT_CONFIG=$SCRATCH/apt.conf DPKG_ADMINDIR=$system/var/lib/dpkg
cat >"$APT_CONFIG" <<END
Dir "$system/";
Dir::State::status "$DPKG_ADMINDIR/status";
APT::Sandbox::User "$(id -un)";
DPkg::Path "$SCRATCH/bin:/usr/sbin:/usr/bin:/sbin:/bin";
DPkg::Options { "--root=$system"; "--log=/dev/null"; "--force-not-root"; "--force-script-chrootless"; };
END
# sudo would drop those variables, and so reach the real system.
as_root() { "$@"; }
for program in invoke-rc.d deb-systemd-invoke; do
    printf '#!/bin/sh\necho "$*" >>"%s"\n' "$services" >"$SCRATCH/bin/$program"
    chmod +x "$SCRATCH/bin/$program"
done

# publish NAME VERSION FIELD...: a package that has one file, and starts a service.
publish() {
    local tree=$SCRATCH/trees/$1-$2
    install -d -m 755 "$tree"/{DEBIAN,include}
    echo "$2" >"$tree/include/$1"
    printf '%s\n' "Package: $1" "Version: $2" 'Architecture: all' 'Maintainer: none' 'Description: none' "${@:3}" >"$tree/DEBIAN/control"
    printf '#!/bin/sh\ninvoke-rc.d made-up start\ndeb-systemd-invoke start made-up\n' >"$tree/DEBIAN/postinst"
    chmod 755 "$tree/DEBIAN/postinst"
    dpkg-deb --root-owner-group --build "$tree" "$archive/$1_$2.deb" >/dev/null
}
index() { (cd "$archive" && dpkg-scanpackages --multiversion . >Packages 2>/dev/null); }
installed() { dpkg-query -W -f '${db:Status-Status} ${Package}=${Version}\n' | sed -n 's/^installed //p' | xargs; }
expect() { [[ $2 == "$3" ]] || die "$1: expected \"$3\", but got \"$2\""; }

# refuses PACKAGE REASON
refuses() {
    local before printed
    before=$(installed)
    ! printed=$(install_packages "$1" 2>&1) || die "$1 was installed, and now there are $(installed)"
    [[ $printed == *"$2"* ]] || die "$1 was not refused with \"$2\": $printed"
    expect "after $1 was refused" "$(installed)" "$before"
}

for release in 1 2; do
    publish library $release
    publish library-dev $release 'Source: library' "Depends: library (= $release)"
    publish postgresql-15 $release "Depends: library (>= $release)"
    publish postgresql-server-dev-15 $release 'Source: postgresql-15' 'Depends: library (>= 2)'
done
publish compiler 1 'Depends: library-dev'
publish newer 1 'Depends: library (>= 2)'
publish rival 1 'Conflicts: postgresql-15'
index
{ apt-get update && apt-get install -y library=1 postgresql-15=1; } >"$SCRATCH/log" 2>&1 || die "$(<"$SCRATCH/log")"
[[ -s $services ]] || die "a plain install started no service, so this test would not notice one"
: >"$services"

refuses newer 'upgrade library'
refuses rival 'remove postgresql-15'
refuses absent 'apt cannot install absent'

install_packages compiler postgresql-15 2>"$SCRATCH/log" || die "$(<"$SCRATCH/log")"
all='compiler=1 library=1 library-dev=1 postgresql-15=1'
expect "the packages" "$(installed)" "$all"

cat >"$SCRATCH/bin/pg_config" <<'END'
#!/bin/sh
echo "/${1#--}" | sed 's/dir-server//'
END
chmod +x "$SCRATCH/bin/pg_config"
headers() {
    local config
    rm -rf "$CACHE"
    config=$(unpack_headers 15 "$SCRATCH/bin/pg_config" 2>"$SCRATCH/log") || return
    echo "$(cat "$("$config" --includedir-server)/postgresql-server-dev-15") $("$config" --bindir)"
}
expect "the server's own headers" "$(headers)" '1 /bindir'
rm "$archive/postgresql-server-dev-15_1.deb" && index
expect "the headers that are left" "$(headers)" '2 /bindir'
rm "$archive/postgresql-server-dev-15_2.deb" && index
expect "no headers" "$(headers || grep -o 'apt cannot download' "$SCRATCH/log")" 'apt cannot download'

expect "the packages in the end" "$(installed)" "$all"
expect "the services started" "$(<"$services")" ''
say "apt upgraded nothing, removed nothing and started nothing"
