# shellcheck shell=bash
# Shared by the entry script and by every cluster provider.

E2E=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
REPO=$(realpath "$E2E/../..")
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/iorm
export PATH=$CACHE/bin:$PATH:/usr/sbin:/sbin
# Kubernetes compiles sooner without debug data and inlining, and the tests need neither.
export GOFLAGS="${GOFLAGS:-} '-gcflags=all=-l -dwarf=false'"
export IORM_BIN_DIR=${IORM_BIN_DIR:-${CARGO_TARGET_DIR:-$REPO/target}/debug}
# shellcheck disable=SC2034 # For the scripts that source this one.
IMAGES=(iorm released tools csi)

say() { printf '%s\n' "$*" >&2; }

die() {
    say "error: $*"
    exit 1
}

# need PROGRAM...: stops, naming every one that is missing.
need() {
    local program missing=()
    for program; do command -v "$program" >/dev/null || missing+=("$program"); done
    ((${#missing[@]} == 0)) || die "not installed: ${missing[*]}. The packages are in e2e/setup/packages/cluster.txt"
}

# retry SECONDS COMMAND...: runs the command until it succeeds, and shows its last output if it never does.
retry() {
    local deadline=$((SECONDS + $1)) output
    until output=$("${@:2}" 2>&1); do
        ((SECONDS < deadline)) || die "gave up after $1 s on: ${*:2}"$'\n'"$output"
        sleep 0.5
    done
}

# cached NAME KEY COMMAND...: runs the command unless it has already succeeded with this key.
cached() {
    local stamp=$CACHE/stamps/$1
    mkdir -p "$CACHE/stamps"
    (
        flock 9
        [[ -f $stamp && $(<"$stamp") == "$2" ]] && exit
        rm -f "$stamp"
        "${@:3}" 9>&-
        printf '%s' "$2" >"$stamp"
    ) 9>"$stamp.lock"
}

# digest PATH...: one hash of the contents of these files and folders.
digest() { find "$@" -type f -print0 | LC_ALL=C sort -z | xargs -0 cat | sha256sum | cut -d' ' -f1; }

# dispatch VERBS ARGUMENT...: calls do_VERB, or prints the comment at the top of the calling script.
dispatch() {
    local verb=${2:-help}
    if [[ " $1 " == *" $verb "* ]]; then
        "do_${verb//-/_}" "${@:3}"
    else
        sed -n '2,/^[^#]/s/^# \?//p' "$0"
        [[ $verb == help || $verb == --help ]]
    fi
}

# Changes when the version of any Go module does.
release_key() { grep -oE '[^[:space:]]+ v[0-9][^ ]*' "$E2E/programs/go.mod" | LC_ALL=C sort | sha256sum; }

# Compiles the Go programs into the cache. Arguments are package patterns; Go's own cache skips what is current.
build_go() {
    need go
    local release
    release=$(go -C "$E2E/programs" list -m -f '{{.Version}}' k8s.io/kubernetes)
    CGO_ENABLED=0 GOGC=400 go -C "$E2E/programs" build -o "$CACHE/bin/" \
        -ldflags "-s -w -X k8s.io/component-base/version.gitVersion=$release" "$@"
}

# What the suite needs on every kind of cluster: kubectl, helm, the CSI programs and the local-path provisioner.
build_clients() {
    cached clients "$(release_key)" build_go \
        k8s.io/kubernetes/cmd/kubectl helm.sh/helm/v4/cmd/helm github.com/kubernetes-csi/csi-test/v5/cmd/csi-sanity \
        github.com/kubernetes-csi/node-driver-registrar/cmd/csi-node-driver-registrar \
        github.com/rancher/local-path-provisioner
    [[ ! -d $E2E/programs/cmd ]] ||
        cached test-programs "$(digest "$E2E/programs/cmd" "$E2E/programs/go.mod")" build_go ./cmd/...
}
