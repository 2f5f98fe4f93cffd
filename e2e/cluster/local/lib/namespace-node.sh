# shellcheck shell=bash
# A node made of namespaces. It shares the host's kernel and /dev, and runs at full speed.

# Prints "CONTROLLERS PATH" for each cgroup v1 hierarchy of this process.
own_cgroups() { awk -F: '$1 != 0 { print $2, $3 }' /proc/self/cgroup; }

# The node's cgroups go beneath the caller's, so that the caller's limits bind the node too.
make_cgroups() {
    local controllers path parent
    own_cgroups | while read -r controllers path; do
        parent=/sys/fs/cgroup/${controllers#name=}${path%/}
        [[ -d $parent ]] || continue
        mkdir -p "$parent/$PREFIX-$1"
        echo "$controllers $parent/$PREFIX-$1" >>"$STATE/nodes/$1/cgroups"
        if [[ -f $parent/cpuset.cpus ]]; then
            cat "$parent/cpuset.cpus" >"$parent/$PREFIX-$1/cpuset.cpus"
            cat "$parent/cpuset.mems" >"$parent/$PREFIX-$1/cpuset.mems"
        fi
    done
}

start_namespace_node() {
    local node=n$1 cgroup runtime=''
    # The first node runs most tests, so it has the containerd that users have. The others have the host's.
    (($1 > 1)) || runtime=$CACHE/containerd
    prepare_node "$node" namespace cgroupfs
    make_cgroups "$node"
    ip netns add "$PREFIX-$node"
    ip -netns "$PREFIX" link add "$node" up master switch type veth peer name eth0 netns "$PREFIX-$node"
    ip -netns "$PREFIX-$node" -batch - <<EOF
link set lo up
link set eth0 up
address add $(node_address "$node")/24 dev eth0
route add default via $GATEWAY
EOF
    (
        while read -r _ cgroup; do echo "$BASHPID" >"$cgroup/cgroup.procs"; done <"$STATE/nodes/$node/cgroups"
        exec setsid nsenter "--net=/run/netns/$PREFIX-$node" \
            unshare --pid --kill-child --mount --mount-proc --uts --ipc --cgroup \
            bash -c "$(<"$LOCAL/node/init")" init "$node" "$(node_address "$node")" "$STATE" \
            "$CACHE/bin/kubelet" "$runtime"
    ) </dev/null &>"$STATE/log/$node.log" &
    record_daemon "$node" $!
    disown
}

namespace_exec() {
    local parent init
    parent=$(daemon_pid "$1") || die "node $1 is not running"
    init=$(pgrep --parent "$parent") || die "node $1 has no process 1"
    nsenter --target "$init" --all "${@:2}"
}

namespace_join() { retry 120 namespace_exec "$1" test -e /run/kubelet.pid; }

namespace_import() { namespace_exec "$1" ctr --namespace k8s.io images import - <"$2"; }

# The node's process 1 starts kubelet again.
namespace_restart_kubelet() {
    # shellcheck disable=SC2016 # The node's shell expands it.
    namespace_exec "$1" sh -c 'kill "$(cat /run/kubelet.pid)"'
}

remove_cgroup_tree() { [[ ! -d $1 ]] || find "$1" -depth -type d -delete; }

# A killed process cannot exit while it waits on a throttled request.
lift_limits() {
    local file device
    find "$1" -name 'blkio.throttle.*_device' | while read -r file; do
        while read -r device _; do echo "$device 0" >"$file"; done <<<"$(<"$file")"
    done 2>/dev/null || true
}

remove_namespace_node() {
    local list=$STATE/nodes/$1/cgroups controllers cgroup
    daemon_ended "$1" || (namespace_exec "$1" bash -s <"$E2E/detach-loop-devices") || true
    # Its containers and mounts end with its process 1.
    stop_daemon "$1"
    if [[ -f $list ]]; then
        while read -r controllers cgroup; do
            [[ $controllers != *blkio* ]] || lift_limits "$cgroup"
        done <"$list"
        while read -r _ cgroup; do retry 60 remove_cgroup_tree "$cgroup"; done <"$list"
    fi
    [[ ! -e /run/netns/$PREFIX-$1 ]] || ip netns delete "$PREFIX-$1"
}
