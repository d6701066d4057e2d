# Each case takes `mapped` or `plain`, finds an empty file system at `disk`, and runs under `set -e`.

STORE=disk/store

allocated_kib() {
    du -k "$1" | cut -f 1
}

# The store opens with every record that was synced. Each round cuts later in its growth.
power_cut() {
    local syncs
    for syncs in 1 9 40 100; do
        : >synced
        host-process sync-until-killed $STORE "$1" >synced &
        until (($(wc -l <synced) >= syncs)); do
            kill -0 $!
            sleep 0.002
        done
        kill -KILL $!
        wait $! || true
        cut_power
        host-process check survivor/store "$1" "$(tail -n 1 synced)"
        host-process load survivor/store "$1" 10
        umount survivor
        mount -o loop "${mount_options[@]}" disk.img disk
        rm $STORE
    done
}

# Each of the next three gets `NoSpace` and no signal, loses nothing, and writes on once there is room.
disk_fills() {
    host-process load $STORE "$1" 1000
    host-process run-out-of-space $STORE "$1" fill_disk free_disk
}

reflink_while_closed() {
    host-process load $STORE "$1" 1000
    cp --reflink=always $STORE disk/copy
    fill_disk || true
    host-process run-out-of-space $STORE "$1" true free_disk
}

reflink_while_open() {
    host-process load $STORE "$1" 1000
    host-process run-out-of-space $STORE "$1" "cp --reflink=always $STORE disk/copy && fill_disk" free_disk
}

# Another program's read caches the open block and a hole as one folio.
large_folios_beside_holes() {
    set_read_ahead_kib 8192
    local evict="sync $STORE; dd if=$STORE iflag=nocache count=0 status=none"
    host-process append-beside-holes $STORE "$1" "fill_disk; $evict; cat $STORE >/dev/null"
}

# The store itself fills the disk. It then reopens, removes keys and takes new ones.
full_store_opens_and_removes() {
    store-process fill $STORE "$1" | tee report
    grep -q "No space left on device" report
}

# Where every write takes new space, this is all that is promised.
full_store_opens_read_only() {
    host-process load $STORE "$1" 1000
    fill_disk || true
    host-process check $STORE "$1" 1000
    host-process run-out-of-space $STORE "$1" true free_disk
}

sparse_copy_reads_on_a_full_disk() {
    host-process load disk/source "$1" 3000
    cp --sparse=always disk/source $STORE
    (($(allocated_kib $STORE) < $(allocated_kib disk/source) * 3 / 4))
    fill_disk || true
    host-process check $STORE "$1" 3000
}

sparse_copy_gives_space_back() {
    need rsync
    host-process load source "$1" 8000
    rsync --sparse --remove-source-files source $STORE
    local before
    before=$(allocated_kib $STORE)
    host-process keep-last $STORE "$1" 100
    sync --file-system disk
    echo "$before KiB became $(allocated_kib $STORE), in a file of $(stat -c %s $STORE) bytes"
    (($(allocated_kib $STORE) < before / 2))
}

# failing CALL ERROR WHEN [STRACE_OPTION...]: loads a store while those system calls fail.
failing() {
    need strace
    strace -o /dev/null true || skip "this system lets no process be traced"
    strace -f -o trace -e "trace=$1" -e "inject=$1:error=$2:when=$3" "${@:4}" \
        host-process load $STORE mapped 2000 >mapped-bytes
    grep -q "$2.*INJECTED" trace
    host-process check $STORE mapped 2000
}

msync_is_interrupted() {
    failing msync EINTR 1+2
}

file_cannot_be_mapped() {
    touch $STORE
    failing mmap ENODEV 1+ -P "$PWD/$STORE"
    (($(<mapped-bytes) == 0))
}
