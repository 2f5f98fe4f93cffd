#!/bin/bash
# Unpacks Debian's cloud kernel into the cache, without installing it, and prints the folder.
# IORM_GUEST_KERNEL is 6.1, the default, or 6.12. apt fetches it, or mmdebstrap where apt does not offer that version.
# IORM_GUEST_KERNEL_DEB names a package file to use instead.
set -euo pipefail

version=${IORM_GUEST_KERNEL:-6.1}
case $version in
    6.1) metapackage=linux-image-cloud-amd64 ;;
    6.12) metapackage=linux-image-6.12-cloud-amd64 ;;
    *)
        echo "IORM_GUEST_KERNEL is '$version': use 6.1 or 6.12, or name a package file in IORM_GUEST_KERNEL_DEB" >&2
        exit 1
        ;;
esac

cache=${XDG_CACHE_HOME:-$HOME/.cache}/iorm
kernel=$cache/guest-kernel-2-$(basename "${IORM_GUEST_KERNEL_DEB:-$version}" .deb)
mkdir -p "$cache"
exec 9>"$cache/guest-kernel.lock"
flock 9

if [[ ! -d $kernel ]]; then
    work=$(mktemp -d "$cache/unpack.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    # The metapackages have these names in Debian 12. In Debian 13 the plain one leads to 6.12.
    package=$(apt-cache depends "$metapackage" linux-image-cloud-amd64 2>/dev/null |
        awk -v prefix="linux-image-$version." '$1 == "Depends:" && index($2, prefix) == 1 { print $2; exit }') || true
    if [[ -n ${IORM_GUEST_KERNEL_DEB:-} ]]; then
        dpkg-deb -x "$IORM_GUEST_KERNEL_DEB" "$work/all"
    elif [[ -n $package ]]; then
        (cd "$work" && apt-get -qq -o APT::Sandbox::User=root download "$package" >&2)
        dpkg-deb -x "$work"/*.deb "$work/all"
    elif ! mmdebstrap --quiet --architectures=amd64 --variant=extract --include="$metapackage" bookworm "$work/all" >&2; then
        echo "neither apt nor mmdebstrap could get Debian's Linux $version:" \
            "set IORM_GUEST_KERNEL_DEB to a downloaded linux-image-*-cloud-amd64 package" >&2
        exit 1
    fi

    modules=$(dirname "$(find "$work/all" -name modules.builtin)")
    release=$(basename "$modules")
    kept=$work/kept/root/lib/modules/$release
    mkdir -p "$kept"
    cp "$work"/all/boot/vmlinuz-* "$work/kept/vmlinuz"
    for part in modules.builtin kernel/{block,crypto,lib,drivers/{block,dax,md,virtio},fs/{btrfs,configfs,fuse,overlayfs,xfs}}; do
        [[ ! -e $modules/$part ]] || (cd "$modules" && cp -r --parents "$part" "$kept")
    done
    find "$kept" -name '*.ko.xz' -exec busybox unxz {} +
    busybox depmod -b "$work/kept/root" "$release"
    mv "$work/kept" "$kernel"
fi
echo "$kernel"
