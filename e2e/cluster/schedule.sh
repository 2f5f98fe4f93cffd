# shellcheck shell=bash
# The order of the tests, and which run side by side. Most of a test's time is spent waiting, so two processes run.
# `run` sources this, and defines `options`, `provider` and `bring_up`.
# shellcheck disable=SC2154

tests=() failed=false background='' background_log=''

# list_tests FILTER...: compiles the tests, and sets `program` and `tests`.
list_tests() {
    need jq
    # With --workspace, the dependencies have the features that the other tiers compiled them with.
    program=$(cargo test --manifest-path "$REPO/Cargo.toml" --locked --workspace --test cluster --no-run \
        --message-format=json-render-diagnostics | jq --raw-output 'select(.profile.test).executable // empty')
    mapfile -t tests < <("$program" --list "$@" | sed -n 's/: test$//p')
    ((${#tests[@]})) || die "no test matches: $*"
}

# take PATTERN: moves the tests whose names match from `tests` to the command line in `batch`, which may end up empty.
# They will run `threads` at a time.
take() {
    local name rest=()
    batch=()
    for name in "${tests[@]}"; do
        if [[ $name =~ $1 ]]; then batch+=("$name"); else rest+=("$name"); fi
    done
    tests=("${rest[@]}")
    ((${#batch[@]} == 0)) || batch=("$program" "--test-threads=${threads:-1}" --nocapture --exact "${batch[@]}")
}

# in_foreground PATTERN: runs those tests on the cluster.
in_foreground() {
    take "$1"
    ((${#batch[@]} == 0)) || "$provider" run "${batch[@]}" || failed=true
}

# in_background COMMAND...: starts it on the cluster. Its output is held back until `await_background_tests`.
in_background() {
    (($#)) || return 0
    background_log=$(mktemp)
    setsid "$provider" run "$@" </dev/null &>"$background_log" &
    background=$!
}

await_background_tests() {
    [[ -n $background ]] || return 0
    wait "$background" || failed=true
    background=''
    cat "$background_log"
    rm -f "$background_log"
}

stop_background_tests() {
    [[ -z $background ]] || kill -- "-$background" 2>/dev/null || true
    await_background_tests
}

run_schedule() {
    local apart disruptive tutorial
    take '^control_plane::'
    apart=("${batch[@]}")
    take '^tutorial::'
    tutorial=("${batch[@]}")
    ((${#tests[@]} == 0)) || bring_up
    take '^budget::disruptive'
    disruptive=("${batch[@]}")

    # Those have API servers of their own. This one starts from an empty cluster, and leaves the chart installed.
    in_background "${apart[@]}"
    in_foreground '^lifecycle::'
    await_background_tests

    # The other tests leave the emulated node alone.
    [[ ${options[*]} != --emulated ]] || { take v2 && in_background "${batch[@]}"; }
    threads=4 in_foreground '^policies::'
    in_foreground .
    await_background_tests

    # The tutorial has a cluster of its own, and needs a quiet machine. The test that stops the API server mostly waits.
    in_background "${tutorial[@]}"
    ((${#disruptive[@]} == 0)) || "$provider" run "${disruptive[@]}" || failed=true
    await_background_tests

    ! $failed || die "some cluster tests failed; see \"failures:\" above"
    say "the cluster tests passed after $SECONDS s"
}
