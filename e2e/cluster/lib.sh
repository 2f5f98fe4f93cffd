# shellcheck shell=bash
# Shared by the entry script and by every cluster provider.

shopt -s inherit_errexit
E2E=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
REPO=$(realpath "$E2E/../..")
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/iorm
export PATH=$CACHE/bin:$PATH:/usr/sbin:/sbin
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

# shellcheck source=e2e/cluster/programs.sh
source "$E2E/programs.sh"
