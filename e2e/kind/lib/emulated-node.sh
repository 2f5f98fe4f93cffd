# shellcheck shell=bash
# A node under QEMU with Debian's kernel, cgroup v2 and systemd, for a host that has cgroup v1. It needs no KVM.
#
# QEMU runs in the network and process namespaces of kind's control plane, and so ends with that. The control plane
# routes between this node and the rest, Services included, so it needs no kube-proxy and no network daemon.
# shellcheck disable=SC2154 # `cluster` defines `name` and `state`.

EMULATED=$name-emulated
GUEST=$CACHE/emulated-node
# The files in emulated-node/ have these too.
ROUTER=10.90.0.1 ADDRESS=10.90.0.2 PODS=10.244.250.0/24

# Files are replaced and never rewritten, so a node that is running keeps the disk that it booted from.
make_emulated_disk() {
    need mkfs.ext4 ssh-keygen
    local work=$GUEST/work
    local root=$work/root
    rm -rf "$work"
    mkdir -p "$work"
    cp --archive "$DEBIAN" "$root"
    (cd "$KIND/node-image" && cp --parents etc/containerd/config.toml etc/systemd/system/containerd.service "$root")
    cp --recursive "$KIND/emulated-node/." "$root"
    cp "$CACHE/bin/kubelet" "$root/usr/local/bin/"
    enable_units "$root" node-network.service ssh.service
    # Each pod starts runc, and wakes udev, a dozen times. crun starts in a fraction of the time, and nothing needs these.
    ln -sf ../bin/crun "$root/usr/sbin/runc"
    mask_units "$root" systemd-{udevd,udev-trigger,logind}.service systemd-udevd-{control,kernel}.socket {getty,timers}.target
    ssh-keygen -q -t ed25519 -N '' -C iorm-e2e -f "$work/key"
    install -D -m 600 "$work/key.pub" "$root/root/.ssh/authorized_keys"
    # An empty one spares it the set-up of a first boot.
    touch "$root/etc/machine-id"

    mv "$root"/boot/vmlinuz-* "$work/kernel"
    mv "$root"/boot/initrd.img-* "$work/initrd"
    mkfs.ext4 -q -E lazy_itable_init=0 -d "$root" "$work/disk.img" 8G >/dev/null
    mv "$work"/{key,kernel,initrd,disk.img} "$GUEST/"
    rm -rf "$work"
}

build_emulated_node() {
    build_debian
    cached emulated-node "$(digest "$CACHE"/stamps/{debian,kubernetes} "$KIND"/{emulated-node,node-image,lib})" \
        make_emulated_disk
}

# beside_control_plane COMMAND...
beside_control_plane() { nsenter --target "$(<"$state/control-plane.pid")" --net --pid "$@"; }

# make_store IMAGE...: an import takes the emulated processor most of a second for each megabyte. So the node's
# containerd does it here, and the node mounts the result.
make_store() (
    local image ctr=("$DEBIAN/usr/bin/ctr" --address "$state/containerd.sock" --namespace k8s.io)
    printf 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n' \
        >"$state/containerd.toml"
    unshare --mount "$DEBIAN/usr/bin/containerd" --config "$state/containerd.toml" --root "$state/store" \
        --state "$state/containerd" --address "$state/containerd.sock" &>"$state/containerd.log" &
    trap 'kill $!; wait; mkfs.ext4 -q -F -O ^has_journal -d "$state/store" "$state/store.img"' EXIT
    retry 60 "${ctr[@]}" version
    for image; do "${ctr[@]}" images import "$state/$image.tar" >/dev/null; done
)

boot_emulated_node() {
    docker inspect --format '{{.State.Pid}}' "$name-control-plane" >"$state/control-plane.pid"
    beside_control_plane ip -batch - <<END
tuntap add emulated mode tap
address add $ROUTER/24 dev emulated
link set emulated up
route add $PODS via $ADDRESS
END
    truncate --size=8G "$state/store.img"
    cp "$GUEST/key" "$state/key"
    # One processor, and the TSC as its clock. With two, the kernel distrusts the TSC and every reading of the time
    # traps to an emulated HPET; and on a busy host each processor waits for the other.
    local command_line=(
        root=/dev/vda rw console=ttyS0 quiet mitigations=off net.ifnames=0 audit=0 apparmor=0 init_on_alloc=0
        tsc=reliable norandmaps psi=0 systemd.log_level=warning systemd.setenv=GOGC=400 "systemd.hostname=$EMULATED"
    )
    # The tests wait for this node longer than for anything else, so it goes first.
    beside_control_plane nice -n -10 qemu-system-x86_64 -daemonize -nodefaults -display none -no-reboot \
        -serial "file:$state/console.log" -accel tcg -m 4G -device virtio-rng-pci \
        -kernel "$GUEST/kernel" -initrd "$GUEST/initrd" -append "${command_line[*]}" \
        -drive "if=virtio,format=raw,snapshot=on,cache=unsafe,file=$GUEST/disk.img" \
        -drive "if=virtio,format=raw,cache=unsafe,file=$state/store.img" \
        -netdev tap,id=net,ifname=emulated,script=no,downscript=no -device virtio-net-pci,netdev=net
}

# on_emulated_node COMMAND...: all commands share one connection, because a handshake takes the emulated processor
# most of a second.
on_emulated_node() {
    beside_control_plane ssh -F none -i "$state/key" -S "$state/ssh.sock" -o ControlMaster=auto -o ControlPersist=yes \
        -o BatchMode=yes -o LogLevel=ERROR -o ConnectTimeout=20 -o StrictHostKeyChecking=no \
        -o UserKnownHostsFile=/dev/null "root@$ADDRESS" -- "$(printf '%q ' "$@")"
}

# join_emulated_node IMAGE...
join_emulated_node() {
    local worker daemon router
    router=$(docker inspect --format '{{.NetworkSettings.Networks.kind.IPAddress}}' "$name-control-plane")
    for worker in $(workers); do
        printf "route add %s via $router\n" $ADDRESS $PODS | do_on "$worker" ip -batch -
    done
    for daemon in $(kubectl --namespace kube-system get daemonsets --output name); do
        kubectl --namespace kube-system patch "$daemon" --patch-file /dev/stdin >/dev/null <<END
spec: {template: {spec: {affinity: {nodeAffinity: {requiredDuringSchedulingIgnoredDuringExecution: {
  nodeSelectorTerms: [{matchExpressions: [{key: e2e.iorm.io/emulated, operator: DoesNotExist}]}]}}}}}}
END
    done
    make_store pause "$@"
    retry 240 on_emulated_node true </dev/null
    do_on "$name-control-plane" kubeadm kubeconfig user --config /kind/kubeadm.conf --org system:nodes \
        --client-name "system:node:$EMULATED" 2>"$state/kubeadm.log" |
        on_emulated_node sh -ec "cat >/etc/kubernetes/kubelet.conf
            echo $router $name-control-plane >>/etc/hosts
            mount --mkdir -o noinit_itable /dev/vdb /var/lib/containerd
            systemctl start kubelet"
    retry 150 kubectl wait "node/$EMULATED" --for=condition=Ready --timeout=10s
}
