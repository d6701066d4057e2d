# The cases of `run`. Each may leave a line in `remark`.

need_suite() {
    [[ -z $without_suites ]] || skip "WITHOUT_SUITES is set"
    need "$1"
}

# The names of the cases that pjdfstest passes in a directory.
passed_in() {
    mkdir "$1/suite"
    pjdfstest -c pjdfstest.toml -p "$PWD/$1/suite" -s "$PWD/other" >"$1.log" || true
    awk '$NF == "ok" { print $1 }' "$1.log" | sort
}

case_pjdfstest() {
    need_suite pjdfstest
    need mkfs.ext4
    cat >pjdfstest.toml <<TOML
features = { posix_fallocate = {}, rename_ctime = {}, utime_now = {}, utimensat = {} }
settings = { naptime = 0.02 }
dummy_auth.entries = [["nobody", "$(id -gn nobody)"], ["daemon", "$(id -gn daemon)"]]
TOML
    mkdir ext4 other
    mkfs.ext4 -q ext4.img 256M
    mount -o loop ext4.img ext4 || skip "needs a loop device"
    serve files --allow-other
    passed_in ext4 >on-ext4
    passed_in files >on-vlfs
    [[ $(wc -l <on-ext4) -gt 300 ]]
    sed 's/ *#.*//; /^$/d' "$repository/tests/mount/pjdfstest-exceptions" | sort >exceptions
    grep -v ' ok$' files.log
    comm -23 on-ext4 on-vlfs | diff exceptions -
    echo "$(wc -l <on-vlfs) cases pass, and $(wc -l <on-ext4) on ext4" >remark
    stop
}

case_fsx() {
    need_suite fsx
    cat >fsx.toml <<TOML
flen = 1048576
weights = { close_open = 1, invalidate = 2, posix_fadvise = 2, posix_fallocate = 1, punch_hole = 2, sendfile = 1, copy_file_range = 1, read = 10, write = 10, mapread = 10, mapwrite = 10, truncate = 2, fsync = 1, fdatasync = 1 }
TOML
    serve files
    fsx -N 100000 -S 1 -f fsx.toml -P . files/exercised
    # Most of its reads came from the kernel's cache, and this one cannot.
    sync files/exercised
    cp files/exercised expected
    kill_and_serve_again
    cmp files/exercised expected
    echo "100,000 operations" >remark
    stop
}

# The size is a multiple of every block size, or fio would make a short file anew in place of verifying it.
case_fio() {
    need fio
    local jobs=(--directory=files --verify=crc32c --verify_fatal=1 --verify_state_save=0 --size=21M --end_fsync=1
        --name=sequential --rw=write --bs=1M
        --name=unaligned --rw=randwrite --bs=3584
        --name=direct --rw=randwrite --bs=8k --direct=1 --ioengine=libaio --iodepth=8
        --name=mapped --rw=randwrite --bs=16k --ioengine=mmap)
    serve files
    fio "${jobs[@]}"
    kill_and_serve_again
    fio --verify_only "${jobs[@]}"
    stop
}

case_git() {
    need git
    local git=(git -c 'safe.directory=*' -c user.name=Test -c user.email=test@example.com -c core.fsync=all)
    mkdir origin
    cp -r "$repository"/{docs,kv,vlfs} origin
    "${git[@]}" -C origin init -q
    "${git[@]}" -C origin add .
    "${git[@]}" -C origin commit -qm first
    serve files
    "${git[@]}" clone -q --no-local origin files/clone
    "${git[@]}" -C files/clone mv kv store
    "${git[@]}" -C files/clone commit -qm second
    "${git[@]}" -C files/clone gc -q
    kill_and_serve_again
    "${git[@]}" -C files/clone fsck --full --strict
    [[ $("${git[@]}" -C files/clone log --format=%s | xargs) == "second first" ]]
    diff -r --no-dereference origin/kv files/clone/store
    stop
}

has_lines() {
    [[ $(wc -l <"$2") -ge $1 ]]
}

# The server is killed in the middle of the transactions.
case_sqlite3() {
    need sqlite3
    serve files
    for journal in delete wal; do
        sqlite3 "files/$journal" "PRAGMA journal_mode = $journal; CREATE TABLE t (n INTEGER PRIMARY KEY, filler)"
        : >committed
        { echo "PRAGMA synchronous = FULL;" && yes "INSERT INTO t (filler) VALUES (randomblob(3000)); SELECT max(n) FROM t;" | head -n 100000; } |
            stdbuf -oL sqlite3 -bail "files/$journal" >>committed &
        await has_lines 1500 committed
        kill_and_serve_again
        await has_one_job
        [[ $(sqlite3 "files/$journal" "PRAGMA integrity_check") == ok ]]
        [[ $(sqlite3 "files/$journal" "SELECT count(*) FROM t") -ge $(tail -n 1 committed) ]]
    done
    stop
}

has_one_job() {
    [[ $(jobs -rp) == "$server" ]]
}

case_db_bench() {
    need db_bench
    local bench=(db_bench --db=files/rocks --num=50000 --write_buffer_size=1048576 --compression_type=none)
    serve files
    "${bench[@]}" --benchmarks=fillseq,overwrite,compact
    "${bench[@]}" --benchmarks=fillseq --db=files/synced --num=1000 --sync
    kill_and_serve_again
    "${bench[@]}" --benchmarks=readrandom --use_existing_db | grep -F "(50000 of 50000 found)"
    "${bench[@]}" --benchmarks=readrandom --use_existing_db --db=files/synced --num=1000 | grep -F "(1000 of 1000 found)"
    stop
}

case_tenants() {
    mkdir files/{small,large}
    local tenants=(--tenant small=files/small --tenant large=files/large --capacity-mib 256 --capacity-mib small=32)
    serve "${tenants[@]}"
    fails "No space left" dd if=/dev/urandom of=files/small/hog bs=64k count=1000
    [[ $(df --output=avail -BM files/small | tr -dc 0-9) -le 4 ]]
    dd if=/dev/zero of=files/large/file bs=1M count=64
    rm files/small/hog
    dd if=/dev/zero of=files/small/file bs=1M count=16
    umount files/small
    echo "still served" >files/large/note
    stop
    fails 'was made with a quota of 32 MiB' blox mount db files --virtual-ssd small --capacity-mib 64
    serve files --virtual-ssd large --read-only
    grep "still served" files/note
    fails "Read-only" touch files/new
    stop
}

case_backup_and_damage() {
    serve files
    seq 100000 >files/numbers
    sync files/numbers
    blox checkpoint db backup
    stop
    mv backup db
    for offset in $(grep -abo '^54321$' db | cut -d : -f 1); do
        printf x | dd of=db bs=1 seek="$offset" conv=notrunc
    done
    serve files
    [[ $(head -n 1 files/numbers) == 1 && $(tail -n 1 files/numbers) == 100000 ]]
    fails "Input/output error" cp files/numbers copy
    grep "damage in" server.log
    rm files/numbers
    stop
    blox verify db
}

case_users() {
    local stranger=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)
    serve files
    fails "Permission denied" "${stranger[@]}" cat db
    echo open >files/open
    install -m 600 files/open files/private
    fails "Permission denied" "${stranger[@]}" cat files/open
    stop
    serve files --allow-other
    "${stranger[@]}" cat files/open
    fails "Permission denied" "${stranger[@]}" cat files/private
    fails "Permission denied" "${stranger[@]}" touch files/new
    stop
}

case_signals() {
    for signal in INT TERM HUP; do
        serve files
        echo "$signal" >>files/signals
        stop "$signal"
    done
    hangups=ignore serve files # as nohup does
    kill -HUP "$server"
    sleep 0.2
    fails "in use" blox mount db "$(mktemp -d -p .)"
    exec 8<files/signals
    stop
    grep "still in use" server.log
    exec 8<&-

    serve files
    kill -KILL "$server"
    wait "$server" || true
    fails "lost its process" blox mount db files
    umount files
    serve files
    [[ $(xargs <files/signals) == "INT TERM HUP" ]]
    umount files
    wait "$server"
}

case_modelled_drive() {
    local drive=(--drive flashblox --set channels=2 --set blocks_per_plane=64 --set pages_per_block=16)
    head -c 8M /dev/urandom >expected
    serve files "${drive[@]}" --record-trace written.iolog
    dd if=expected of=files/copy bs=1M conv=fsync
    stop
    fails "channels = 2, not 16" blox mount db files --drive flashblox
    fails "holds a modelled drive" blox mount db files
    fails "holds a modelled drive" blox verify db
    serve files "${drive[@]}" --tenant second="$(mktemp -d -p .)"
    cmp expected files/copy
    stop
    # The channel carries 333 MB/s, so the drive cannot have taken 8 MiB in under 25 ms.
    awk '$3 == "write" { bytes += $5; if (!first) first = $1; last = $1 }
         END { exit !(bytes >= 2^23 && bytes < 1.2 * 2^23 && last - first > 25000) }' written.iolog
    blox replay written.iolog --gc base --set blocks_per_plane=16
}

case_no_fuse() {
    mkdir -p root/files
    cp "$(command -v blox)" root
    ldd root/blox | grep -o '/[^ ]*' | xargs cp --dereference --parents --target-directory root
    fails "FUSE needs /dev/fuse" chroot root /blox mount db files
    [[ ! -e root/db ]]
}
