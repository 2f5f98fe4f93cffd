#!/bin/bash
# Unpacks Debian's cloud kernel into the cache, without installing it, and prints the folder.
# IORM_GUEST_KERNEL_DEB names a package file to use. Otherwise apt fetches it, or outside Debian mmdebstrap.
set -euo pipefail

cache=${XDG_CACHE_HOME:-$HOME/.cache}/iorm
kernel=$cache/guest-kernel-1${IORM_GUEST_KERNEL_DEB:+-$(basename "$IORM_GUEST_KERNEL_DEB" .deb)}
mkdir -p "$cache"
exec 9>"$cache/guest-kernel.lock"
flock 9

if [[ ! -d $kernel ]]; then
    work=$(mktemp -d "$cache/unpack.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    package=$(apt-cache depends linux-image-cloud-amd64 2>/dev/null | awk '/Depends: linux-image/ { print $2; exit }') || true
    if [[ -n ${IORM_GUEST_KERNEL_DEB:-} ]]; then
        dpkg-deb -x "$IORM_GUEST_KERNEL_DEB" "$work/all"
    elif [[ -n $package ]]; then
        (cd "$work" && apt-get -qq -o APT::Sandbox::User=root download "$package" >&2)
        dpkg-deb -x "$work"/*.deb "$work/all"
    elif ! mmdebstrap --quiet --architectures=amd64 --variant=extract --include=linux-image-cloud-amd64 bookworm "$work/all" >&2; then
        echo "neither apt nor mmdebstrap could get Debian's kernel:" \
            "set IORM_GUEST_KERNEL_DEB to a downloaded linux-image-*-cloud-amd64 package" >&2
        exit 1
    fi

    modules=$(dirname "$(find "$work/all" -name modules.builtin)")
    release=$(basename "$modules")
    kept=$work/kept/root/lib/modules/$release
    mkdir -p "$kept"
    cp "$work"/all/boot/vmlinuz-* "$work/kept/vmlinuz"
    for part in modules.builtin kernel/{crypto,lib,drivers/{block,dax,md,virtio},fs/{btrfs,configfs,fuse,overlayfs,xfs}}; do
        [[ ! -e $modules/$part ]] || (cd "$modules" && cp -r --parents "$part" "$kept")
    done
    find "$kept" -name '*.ko.xz' -exec busybox unxz {} +
    busybox depmod -b "$work/kept/root" "$release"
    mv "$work/kept" "$kernel"
fi
echo "$kernel"
