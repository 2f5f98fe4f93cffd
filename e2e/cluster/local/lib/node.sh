# shellcheck shell=bash
# What the two kinds of node have in common. Each kind defines KIND_exec, KIND_join, KIND_import and
# KIND_restart_kubelet.

node_names() { [[ ! -d $STATE/nodes ]] || ls "$STATE/nodes"; }

node_address() { echo "${GATEWAY%.*}.1${1#n}"; }

kind_of() {
    cat "$STATE/nodes/$1/kind" 2>/dev/null || die "there is no node $1; the nodes are: $(node_names | xargs)"
}

# each_node FUNCTION ARGUMENT...: calls FUNCTION NODE ARGUMENT... for all nodes at once.
each_node() {
    local node job jobs=() failed=0
    for node in $(node_names); do
        "$1" "$node" "${@:2}" &
        jobs+=($!)
    done
    for job in "${jobs[@]}"; do wait "$job" || failed=1; done
    return "$failed"
}

# prepare_node NODE KIND CGROUP_DRIVER: writes the folder that the node sees as /var/node, and routes to its pods.
prepare_node() {
    local folder=$STATE/nodes/$1 subnet=10.91.${1#n}.0/24 systemd=false file
    [[ $3 != systemd ]] || systemd=true
    mkdir -p "$folder/var/node"
    echo "$2" >"$folder/kind"
    for file in containerd.toml kubelet.yaml network.conflist; do
        sed -e "s|%GATEWAY%|$GATEWAY|" -e "s|%SUBNET%|$subnet|" -e "s|%DRIVER%|$3|" -e "s|%SYSTEMD%|$systemd|" \
            "$LOCAL/node/$file" >"$folder/var/node/$file"
    done
    cp "$STATE/pki/$1.kubeconfig" "$folder/var/node/kubeconfig"
    ip -netns "$PREFIX" route add "$subnet" via "$(node_address "$1")"
}

# join_node NODE IMAGE...
join_node() {
    "$(kind_of "$1")_join" "$@"
    load_images "$@"
}

await_node() { retry 300 do_run kubectl wait "node/$1" --for=condition=Ready --timeout=10s; }

image_id() { tar --extract --to-stdout --file "$STATE/images/$1.tar" image.json; }

# load_images NODE IMAGE...: skips an archive that the node already has.
load_images() {
    local image archive loaded hash
    for image in "${@:2}"; do
        archive=$STATE/images/$image.tar loaded=$STATE/nodes/$1/$image.loaded
        hash=$(image_id "$image")
        [[ ! -f $loaded || $(<"$loaded") != "$hash" ]] || continue
        "$(kind_of "$1")_import" "$1" "$archive" >/dev/null
        echo "$hash" >"$loaded"
    done
}
