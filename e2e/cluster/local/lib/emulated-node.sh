# shellcheck shell=bash
# A node under QEMU with Debian's kernel, cgroup v2 and systemd. It needs no KVM, and is slow.

boot_emulated_node() {
    local node=n$1 guest=$CACHE/guest
    prepare_node "$node" emulated systemd
    ip -netns "$PREFIX" tuntap add "$node" mode tap
    ip -netns "$PREFIX" link set "$node" up master switch
    truncate --size=2G "$STATE/nodes/$node/transfer.img"
    truncate --size=8G "$STATE/nodes/$node/store.img"
    cp "$guest/key" "$STATE/nodes/$node/key"
    # One processor, and the TSC as its clock. With two, the kernel distrusts the TSC and every reading of the time
    # traps to an emulated HPET; and on a busy host each processor waits for the other.
    local command_line=(
        root=/dev/vda rw console=ttyS0 quiet mitigations=off net.ifnames=0 audit=0 apparmor=0 init_on_alloc=0
        tsc=reliable
        "systemd.hostname=$node" "systemd.setenv=ADDRESS=$(node_address "$node")" "systemd.setenv=GATEWAY=$GATEWAY"
    )
    start_daemon "$node" qemu-system-x86_64 -nodefaults -display none -serial stdio -no-reboot \
        -accel tcg -m 4G -device virtio-rng-pci \
        -kernel "$guest/kernel" -initrd "$guest/initrd" -append "${command_line[*]}" \
        -drive "if=virtio,format=raw,snapshot=on,cache=unsafe,file=$guest/disk.img" \
        -drive "if=virtio,format=raw,readonly=on,file=$STATE/nodes/$node/transfer.img" \
        -drive "if=virtio,format=raw,cache=unsafe,file=$STATE/nodes/$node/store.img" \
        -netdev "tap,id=net,ifname=$node,script=no,downscript=no" \
        -device "virtio-net-pci,netdev=net,mac=52:54:00:10:90:0$1"
}

# Sets the array `ssh` to the command that reaches a node. All commands share one connection, because a handshake
# takes the emulated processor most of a second.
ssh_to() {
    ssh=(ssh -F none -i "$STATE/nodes/$1/key" -S "$STATE/nodes/$1/ssh.sock" -o BatchMode=yes -o LogLevel=ERROR
        -o ConnectTimeout=20 -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null "root@$(node_address "$1")")
}

emulated_exec() {
    local ssh
    ssh_to "$1"
    do_run "${ssh[@]}" -- "$(printf '%q ' "${@:2}")"
}

# emulated_preload NODE IMAGE...: an import takes the emulated processor most of a second for each megabyte. So the
# host's containerd does it, if it is the same release, and the node mounts the result as its own store.
emulated_preload() {
    local folder=$STATE/nodes/$1 image
    local ctr=(ctr --address "$folder/containerd.sock" --namespace k8s.io)
    [[ $(containerd --version 2>/dev/null) == "$(emulated_exec "$1" containerd --version </dev/null)" ]] || return 0
    printf 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n' \
        >"$folder/importer.toml"
    start_daemon "$1-importer" unshare --mount containerd --config "$folder/importer.toml" \
        --root "$folder/store" --state "$folder/importer" --address "$folder/containerd.sock"
    retry 60 "${ctr[@]}" version
    for image in "${@:2}"; do
        "${ctr[@]}" images import "$STATE/images/$image.tar" >/dev/null
        image_id "$image" >"$folder/$image.loaded"
    done
    stop_daemon "$1-importer"
    mkfs.ext4 -q -F -O ^has_journal -d "$folder/store" "$folder/store.img"
    emulated_exec "$1" mount --mkdir -o noinit_itable /dev/vdc /var/lib/containerd </dev/null
}

emulated_join() {
    local ssh
    retry 400 emulated_exec "$1" true </dev/null
    ssh_to "$1"
    start_daemon "$1-ssh" "${ssh[@]}" -M -N
    emulated_preload "$@"
    tar --create --directory "$STATE/nodes/$1/var" node |
        emulated_exec "$1" sh -c 'tar --extract --directory /var && systemctl start kubelet'
}

# The archive goes through a disk: decrypting it would take the guest longer than importing it.
emulated_import() {
    dd "if=$2" "of=$STATE/nodes/$1/transfer.img" bs=1M conv=notrunc status=none
    emulated_exec "$1" sh -c "dd if=/dev/vdb bs=1M count=$(stat --format %s "$2") iflag=direct,count_bytes status=none |
        ctr --namespace k8s.io images import -" </dev/null
}

emulated_restart_kubelet() { emulated_exec "$1" systemctl restart kubelet; }
