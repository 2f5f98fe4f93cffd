# shellcheck shell=bash
# The servers, containerd 2 and the emulated node's disk, kept in the cache.

case ${IORM_GUEST_KERNEL:-6.1} in
    6.1) GUEST_PACKAGES=linux-image-cloud-amd64 ;;
    6.12) GUEST_PACKAGES=linux-image-6.12-cloud-amd64 ;;
    *) die "IORM_GUEST_KERNEL is '$IORM_GUEST_KERNEL': use 6.1 or 6.12" ;;
esac
GUEST_PACKAGES+=,systemd-sysv,dbus,udev,kmod,mount,procps,e2fsprogs,iproute2,iptables
GUEST_PACKAGES+=,openssh-server,containerd,runc,containernetworking-plugins

compile_servers() {
    say "compiling Kubernetes; the first time takes about a quarter of an hour on two cores"
    build_go k8s.io/kubernetes/cmd/{kube-apiserver,kube-controller-manager,kube-scheduler,kubelet} \
        go.etcd.io/etcd/server/v3 ./coredns
    mv "$CACHE/bin/server" "$CACHE/bin/etcd"
}

build_servers() { cached servers "$(release_key)$(digest "$E2E/programs/coredns")" compile_servers; }

# Not into the folder on the PATH, because the other nodes run the host's own containerd.
compile_containerd() {
    need go
    local release
    release=$(go -C "$E2E/containerd" list -m -f '{{.Version}}' github.com/containerd/containerd/v2)
    CGO_ENABLED=0 GOGC=400 go -C "$E2E/containerd" build -o "$CACHE/containerd/" \
        -tags no_btrfs,no_devmapper,no_zfs,no_tracing \
        -ldflags "-s -w -X github.com/containerd/containerd/v2/version.Version=$release" tool
}

build_containerd() { cached containerd "$(digest "$E2E/containerd")" compile_containerd; }

bootstrap_guest() {
    need mmdebstrap
    say "installing Debian for the emulated node"
    # A Debian host lends its release and its package sources; any other gets mmdebstrap's defaults.
    local suite=bookworm sources=() file
    if grep -qx ID=debian /etc/os-release; then
        suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
        for file in /etc/apt/sources.list.d/debian.sources /etc/apt/sources.list; do
            if [[ -s $file && ${#sources[@]} == 0 ]]; then sources=("$file"); fi
        done
    fi
    mkdir -p "$CACHE/guest"
    mmdebstrap --quiet --architectures=amd64 --variant=essential "--include=$GUEST_PACKAGES" \
        "$suite" "$CACHE/guest/root.tar" "${sources[@]}"
}

# Files are replaced and never rewritten, so a node that is running keeps the disk that it booted from.
make_guest_disk() {
    need mkfs.ext4 ssh-keygen
    local work=$CACHE/guest/work
    local root=$work/root units=$work/root/etc/systemd/system
    rm -rf "$work"
    mkdir -p "$root"
    tar --extract --file "$CACHE/guest/root.tar" --directory "$root" --exclude='./dev/*'

    ssh-keygen -q -t ed25519 -N '' -C iorm-e2e -f "$work/key"
    install -D -m 600 "$work/key.pub" "$root/root/.ssh/authorized_keys"
    install -m 644 "$LOCAL/guest/sshd.conf" "$root/etc/ssh/sshd_config.d/"
    install -m 644 "$LOCAL"/guest/*.service "$units/"
    install "$CACHE/bin/kubelet" "$root/usr/local/bin/"
    rm -f "$root"/etc/{hostname,resolv.conf} "$units"/*.wants/{containerd.service,e2scrub_reap.service,*.timer}
    ln -s ../node-network.service "$units/multi-user.target.wants/"
    echo loop >"$root/etc/modules-load.d/loop.conf"

    mv "$root"/boot/vmlinuz-* "$work/kernel"
    mv "$root"/boot/initrd.img-* "$work/initrd"
    mkfs.ext4 -q -E lazy_itable_init=0 -d "$root" "$work/disk.img" 8G >/dev/null
    mv "$work"/{key,kernel,initrd,disk.img} "$CACHE/guest/"
    rm -rf "$work"
}

build_guest() {
    ((EUID == 0)) || die "making the emulated node's disk needs root"
    [[ $(uname -m) == x86_64 ]] || die "the emulated node runs this machine's programs, so it needs an x86-64 host"
    cached guest-root "$GUEST_PACKAGES" bootstrap_guest
    cached guest-disk "$GUEST_PACKAGES$(release_key)$(digest "$LOCAL/guest" "$LOCAL/lib/build.sh")" make_guest_disk
}
