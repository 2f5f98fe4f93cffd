# shellcheck shell=bash
# The image of kind's nodes: kind's own where a registry answers, and otherwise one that is built here.

# Units that would act on the machine's kernel, clock, devices or console.
MASKED_UNITS=(
    systemd-{sysctl,binfmt,modules-load,udevd,udev-trigger,random-seed,pstore,remount-fs,logind,firstboot,repart}.service
    systemd-{tmpfiles-setup-dev,tmpfiles-setup,pcrphase,pcrphase-sysinit}.service
    systemd-{udevd-control,udevd-kernel,journald-audit}.socket systemd-ask-password-{console,wall}.path
    proc-sys-fs-binfmt_misc.{automount,mount} sys-{kernel-{debug,tracing,config},fs-fuse-connections}.mount
    dev-hugepages.mount {kmod-static-nodes,modprobe@,console-getty,getty-static}.service {getty,timers,swap}.target
)

compile_containerd() {
    local release
    release=$(go -C "$KIND/containerd" list -m -f '{{.Version}}' github.com/containerd/containerd/v2)
    # Not into the folder on the PATH, where the engine would find it.
    CGO_ENABLED=0 GOGC=400 go -C "$KIND/containerd" build -o "$CACHE/containerd/" \
        -tags no_btrfs,no_devmapper,no_zfs,no_tracing \
        -ldflags "-s -w -X github.com/containerd/containerd/v2/version.Version=$release" tool
}

# lay_out FILES COMPONENT [PROGRAM...]: neither strip nor ldd can read conda-forge's builds of Kubernetes. They need only
# the C library, which `true` brings.
lay_out() {
    "$REPO/charts/image/assemble" "$1" "$(type -P true)" "${@:3}"
    cp "$CACHE/bin/$2" "$1/usr/local/bin/"
}

# pack_component FILES ARCHIVE ENTRYPOINT...: under the name that kubeadm will ask for.
pack_component() {
    local name
    name=$(kubeadm config images list --kubernetes-version "$(kubeadm version --output short)" 2>/dev/null |
        grep "/$(basename "$2" .tar):")
    "$REPO/charts/image/pack" --entrypoint "$1" "$name" "$2" "${@:3}"
    rm -rf "$1"
}

# make_components FOLDER
make_components() {
    local files=$1/files program name xtables=/usr/lib/x86_64-linux-gnu/xtables
    mkdir -p "$1/control-plane"
    "$E2E/images" "$1" pause
    for program in etcd kube-{apiserver,controller-manager,scheduler}; do
        lay_out "$files" "$program"
        pack_component "$files" "$1/control-plane/$program.tar" "$program"
    done

    lay_out "$files" kube-proxy "$(command -v xtables-nft-multi)"
    cp --recursive --parents "$xtables" "${xtables%/*}/libm.so.6" "$files"
    for name in ip{,6}tables{,-save,-restore}; do ln -s xtables-nft-multi "$files/usr/local/bin/$name"; done
    pack_component "$files" "$1/kube-proxy.tar" kube-proxy

    # The shell drops kubeadm's argument, a Corefile with an upstream server.
    lay_out "$files" coredns "$(command -v busybox)"
    printf '%s\n' '. {' errors health ready 'kubernetes cluster.local' '}' >"$files/Corefile"
    pack_component "$files" "$1/coredns.tar" busybox sh -c 'exec coredns -conf /Corefile'
}

make_offline_image() {
    local root=$CACHE/node-image
    rm -rf "$root"
    cp --archive "$DEBIAN" "$root"
    rm -rf "${root:?}"/{boot,lib/modules/*,usr/share/{doc,locale,man},usr/bin/containerd*}
    cp --recursive "$KIND/node-image/." "$root"
    cp "$CACHE"/bin/{kubeadm,kubelet,kubectl} "$CACHE"/containerd/* "$root/usr/local/bin/"
    kubeadm version --output short >"$root/kind/version"
    mkdir -p "$root/etc/kubernetes/manifests"
    make_components "$root/kind/images"
    enable_units "$root" containerd.service
    mask_units "$root" "${MASKED_UNITS[@]}"
    tar --create --file "$root.tar" --directory "$root" .
    rm -rf "$root"
}

build_offline_image() {
    build_debian
    cached containerd "$(digest "$KIND/containerd")" compile_containerd
    cached node-image "$(digest "$CACHE"/stamps/{debian,containerd,kubernetes,programs} "$KIND"/{node-image,lib})" \
        make_offline_image
}

# Prints the name of an image that the engine then has.
node_image() {
    local image
    # kind has no command that prints its default.
    image=${IORM_KIND_IMAGE:-$(grep -aoE 'kindest/node:v[0-9.]+@sha256:[0-9a-f]{64}' "$CACHE/bin/kind")}
    if ! { docker image inspect "$image" || docker pull "$image"; } &>/dev/null; then
        [[ -z ${IORM_KIND_IMAGE:-} ]] || die "cannot pull $image, which IORM_KIND_IMAGE names"
        build_offline_image >&2
        image=localhost/iorm-node:$(head -c 12 "$CACHE/stamps/node-image")
        docker image inspect "$image" &>/dev/null ||
            docker import --change 'ENTRYPOINT ["/usr/local/bin/boot"]' --change 'ENV container=docker' \
                "$CACHE/node-image.tar" "$image" >/dev/null
    fi
    echo "$image"
}
