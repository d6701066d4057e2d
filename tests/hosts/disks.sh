# Small file systems in the current folder: `disk`, and `survivor` for what a power cut leaves.

SKIPPED=77

skip() {
    echo "$*"
    exit $SKIPPED
}

need() {
    command -v "$1" >/dev/null || skip "$1 is not installed"
}

# make_disk FILE_SYSTEM
make_disk() {
    mkdir -p disk survivor
    local size=96M format
    # The journals commit only when asked to, so that a power cut loses all that it may.
    case $1 in
    tmpfs)
        mount -t tmpfs -o size=64M tmpfs disk
        return
        ;;
    ext4) format=(mkfs.ext4 -q -b 4096 -m 0) mount_options=(-t ext4 -o commit=600,noinit_itable) ;;
    ext4-without-extents) format=(mkfs.ext3 -q -b 4096 -m 0) mount_options=(-t ext4 -o commit=600) ;;
    xfs) format=(mkfs.xfs -q -m reflink=1) mount_options=(-t xfs -o nouuid) size=300M ;;
    btrfs) format=(mkfs.btrfs -q) mount_options=(-t btrfs -o commit=300) size=256M ;;
    esac
    need "${format[0]}"
    grep -qw "${mount_options[1]}" /proc/filesystems || modprobe -q "${mount_options[1]}" ||
        skip "this kernel has no ${mount_options[1]}"
    losetup --find >/dev/null || skip "there is no free loop device"
    truncate -s $size disk.img
    "${format[@]}" disk.img
    mount -o loop "${mount_options[@]}" disk.img disk
}

unmount_all() {
    if [[ -e read-ahead ]]; then
        blockdev --setra "$(<read-ahead)" "$(device)"
    fi
    umount --quiet disk survivor 2>/dev/null
    rm -f disk.img survivor.img read-ahead
}

device() {
    findmnt --noheadings --nofsroot --output SOURCE disk
}

# A loop device keeps this setting, so `unmount_all` puts the old one back.
set_read_ahead_kib() {
    blockdev --getra "$(device)" >read-ahead
    blockdev --setra $(($1 * 2)) "$(device)"
}

# Mounts as `survivor` what has reached the disk, which leaves out all that is only cached.
cut_power() {
    local counters before=
    counters=/sys/block/$(basename "$(device)")/stat
    # A copy counts only if nothing was written meanwhile.
    until [[ $before == "$(<"$counters")" ]]; do
        before=$(<"$counters")
        cp --sparse=always disk.img survivor.img
    done
    # Btrfs refuses two mounted disks with one identity.
    umount disk
    mount -o loop "${mount_options[@]}" survivor.img survivor
}

# Takes all free space with files named disk/ballast-*.
fill_disk() {
    local bytes number=0
    for ((bytes = 64 << 20; bytes >= 1 << 20; bytes /= 4)); do
        while fallocate -l $bytes disk/ballast-$((++number)); do :; done
        rm disk/ballast-$number
    done
    # Some file systems find more room once they have written their cache out.
    for _ in 1 2 3; do
        dd if=/dev/zero of=disk/ballast-$((++number)) bs=4K status=none
        sync --file-system disk
    done
    return 0
} 2>/dev/null

free_disk() {
    rm -f disk/ballast-* disk/copy
    sync --file-system disk
}

# The store's process runs these.
export -f fill_disk free_disk
