# shellcheck shell=bash
# Background processes. Each is recorded with its start time, so that a reused process id is never signalled.

start_time() {
    local stat fields
    stat=$(cat "/proc/$1/stat" 2>/dev/null) || return 1
    read -ra fields <<<"${stat##*) }"
    [[ ${fields[0]} != Z ]] && echo "${fields[19]}"
}

record_daemon() { echo "$2 $(start_time "$2")" >"$STATE/pid/$1"; }

# daemon_pid NAME: prints its process id, and fails if it has ended.
daemon_pid() {
    local pid started
    [[ -f $STATE/pid/$1 ]] && read -r pid started <"$STATE/pid/$1" &&
        [[ -n $started && $(start_time "$pid") == "$started" ]] && echo "$pid"
}

daemon_ended() { ! daemon_pid "$1" >/dev/null; }

# start_daemon NAME COMMAND...: runs it on the control plane's network, unless it is running.
start_daemon() {
    daemon_ended "$1" || return 0
    setsid nsenter "--net=/run/netns/$PREFIX" "--wd=$STATE" "${@:2}" </dev/null &>>"$STATE/log/$1.log" &
    record_daemon "$1" $!
    disown
}

stop_daemon() {
    local pid
    if pid=$(daemon_pid "$1"); then
        kill -KILL "$pid" 2>/dev/null || true
        retry 60 daemon_ended "$1"
    fi
    rm -f "$STATE/pid/$1"
}

show_log_tails() { tail -n 8 "$STATE"/log/* 2>/dev/null | cut -c-300 >&2 || true; }
