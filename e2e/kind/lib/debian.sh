# shellcheck shell=bash
# One installation of Debian 12, from which the offline node image and the emulated node's disk are both made.

case ${IORM_GUEST_KERNEL:-6.12} in
    6.1) DEBIAN_PACKAGES=linux-image-cloud-amd64 ;;
    6.12) DEBIAN_PACKAGES=linux-image-6.12-cloud-amd64 ;;
    *) die "IORM_GUEST_KERNEL is '$IORM_GUEST_KERNEL': use 6.1 or 6.12" ;;
esac
DEBIAN_PACKAGES+=,systemd-sysv,dbus,udev,kmod,mount,procps,e2fsprogs,iproute2,iptables
DEBIAN_PACKAGES+=,openssh-server,containerd,runc,crun,containernetworking-plugins
DEBIAN=$CACHE/debian

install_debian() {
    need mmdebstrap
    say "installing Debian for the nodes"
    # A Debian 12 host lends its package sources; any other gets mmdebstrap's defaults.
    local sources=(/etc/apt/sources.list.d/debian.sources)
    grep -qs 'Suites: bookworm' "${sources[@]}" || sources=()
    rm -rf --one-file-system "$DEBIAN"
    mkdir "$DEBIAN"
    mmdebstrap --quiet --architectures=amd64 --variant=essential "--include=$DEBIAN_PACKAGES" bookworm - "${sources[@]}" |
        tar --extract --directory "$DEBIAN" --exclude='./dev/*'
    rm -rf "$DEBIAN"/etc/{hostname,resolv.conf,machine-id,systemd/system/*.wants} "$DEBIAN/var/lib/dbus/machine-id"
}

build_debian() {
    ((EUID == 0)) || die "installing Debian for the nodes needs root"
    [[ $(uname -m) == x86_64 ]] || die "the offline image and the emulated node need an x86-64 host"
    cached debian "$DEBIAN_PACKAGES" install_debian
}

# mask_units ROOT UNIT...
mask_units() {
    local unit
    for unit in "${@:2}"; do ln -s /dev/null "$1/etc/systemd/system/$unit"; done
}

# enable_units ROOT UNIT...
enable_units() {
    local unit folder=$1/etc/systemd/system/multi-user.target.wants
    mkdir -p "$folder"
    # systemd goes by the link's name.
    for unit in "${@:2}"; do ln -s "../$unit" "$folder/"; done
}
