#!/bin/sh
# Waits for the end of its input, then removes the cgroup $1 and the folder $2.
trap '' HUP INT TERM
cgroup=$1 folder=$2
read -r _

tries=0
while [ -d "$cgroup" ] && [ $((tries += 1)) -le 200 ]; do
    find "$cgroup" -name cgroup.procs -exec cat {} + | while read -r pid; do
        # A process of another PID namespace is listed as 0.
        [ "$pid" -eq 0 ] || kill -KILL "$pid"
    done
    # A killed process cannot exit until its throttled I/O is through.
    find "$cgroup" -name io.max -o -name 'blkio.throttle.*_device' | while read -r file; do
        case $file in
            */io.max) unlimited='rbps=max wbps=max riops=max wiops=max' ;;
            *) unlimited=0 ;;
        esac
        while read -r device _; do
            echo "$device $unlimited" >>"$file"
        done <<RULES
$(cat "$file")
RULES
    done
    find "$cgroup" -depth -type d -exec rmdir {} + || sleep 0.05
done

awk -v folder="$folder/" 'index($2, folder) == 1 { print $2 }' /proc/self/mounts | sort -r | xargs -r -n 1 umount -l
# Never reach into a mount that would not go.
grep -qF " $folder/" /proc/self/mounts || rm -rf "$folder"
