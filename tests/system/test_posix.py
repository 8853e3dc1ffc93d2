"""One mount behaves like a local file system, and keeps all of it over a remount."""

import errno
import mmap
import os
import socket
import stat
from collections import Counter

from harness import linux
from harness.checks import assert_same_bytes, fails_with
from harness.cluster import Cluster
from harness.files import GIB, KIB, MIB, content, opened, write_synced
from harness.sandbox import shared_number


def test_rename_replaces_refuses_and_exchanges_as_its_flags_say(mount):
    (mount / "left").mkdir()
    (mount / "right/folder").mkdir(parents=True)
    one, two, folder = mount / "left/one", mount / "right/two", mount / "right/folder"
    one.write_text("1")
    two.write_text("2")

    with fails_with(errno.EEXIST):
        linux.rename(one, two, linux.RENAME_NOREPLACE)
    with fails_with(errno.ENOENT):
        linux.rename(one, mount / "absent", linux.RENAME_EXCHANGE)
    linux.rename(one, two, linux.RENAME_EXCHANGE)
    assert (one.read_text(), two.read_text()) == ("2", "1")
    linux.rename(one, folder, linux.RENAME_EXCHANGE)
    linux.rename(two, folder, linux.RENAME_WHITEOUT)

    mount.remount()
    assert one.is_dir() and folder.read_text() == "1"
    assert two.is_char_device() and two.stat().st_rdev == 0
    assert [(mount / name).stat().st_nlink for name in ("left", "right")] == [3, 2]


def test_a_directory_moves_with_its_content_but_not_into_itself_or_over_a_full_one(mount):
    for name in ("tree/branch", "full/thing", "other/empty"):
        (mount / name).mkdir(parents=True)
    (mount / "tree/branch/leaf").write_text("leaf")
    with fails_with(errno.EINVAL):
        os.rename(mount / "tree", mount / "tree/branch/inside")
    with fails_with(errno.ENOTEMPTY):
        os.rename(mount / "tree", mount / "full")
    os.rename(mount / "tree", mount / "other/empty")

    mount.remount()
    assert sorted(os.listdir(mount.path)) == ["full", "other"]
    assert (mount / "other/empty/branch/leaf").read_text() == "leaf"


def test_a_sparse_file_has_holes_that_seek_finds_and_that_take_no_room(mount):
    data, size = content("sparse", MIB), 20 * GIB
    with opened(mount / "sparse") as fd:
        os.pwrite(fd, data, 0)
        os.pwrite(fd, data, 5 * GIB)
        os.ftruncate(fd, size)

    for _ in "before the remount", "after it":
        with opened(mount / "sparse") as fd:
            assert os.lseek(fd, 0, os.SEEK_HOLE) == MIB
            assert os.lseek(fd, MIB, os.SEEK_DATA) == 5 * GIB
            assert os.lseek(fd, 5 * GIB, os.SEEK_HOLE) == 5 * GIB + MIB
            with fails_with(errno.ENXIO):
                os.lseek(fd, 6 * GIB, os.SEEK_DATA)
            assert_same_bytes(os.pread(fd, MIB + 20, 5 * GIB - 10), bytes(10) + data + bytes(10))
            assert os.fstat(fd).st_size == size
            assert 2 * MIB <= os.fstat(fd).st_blocks * 512 < 3 * MIB
        mount.remount()


def test_fallocate_extends_punches_and_zeroes(mount):
    wanted = bytearray(content("allocated", 3 * MIB))
    with opened(mount / "file") as fd:
        os.write(fd, wanted)
        linux.fallocate(fd, linux.FALLOC_PUNCH_HOLE | linux.FALLOC_KEEP_SIZE, MIB, MIB)
        assert os.lseek(fd, 0, os.SEEK_HOLE) == MIB
        linux.fallocate(fd, linux.FALLOC_ZERO_RANGE, 13, 5000)
        linux.fallocate(fd, linux.FALLOC_KEEP_SIZE, 0, 8 * MIB)
        assert os.fstat(fd).st_size == 3 * MIB
        linux.fallocate(fd, 0, 2 * MIB, 2 * MIB)
    wanted[MIB:2 * MIB], wanted[13:5013] = bytes(MIB), bytes(5000)

    mount.remount()
    assert_same_bytes((mount / "file").read_bytes(), wanted + bytes(MIB))


def test_times_keep_their_nanoseconds_before_1970_and_after_2038(mount):
    times = {"old": (-86_400_000_000_001, -1),
             "plain": (1_234_567_890_123_456_789, 1_000_000_000_000_000_001),
             "late": (4_200_000_000_999_999_999, 9_000_000_000_000_000_007)}
    for name, pair in times.items():
        (mount / name).write_text("written before the times are set")
        os.utime(mount / name, ns=pair)

    mount.remount()
    assert {name: ((mount / name).stat().st_atime_ns, (mount / name).stat().st_mtime_ns)
            for name in times} == times


def test_xattrs_hold_any_bytes_and_heed_their_flags(mount):
    path = mount / "file"
    path.touch()
    values = {"user.empty": b"", "user.binary": bytes(range(256)), "trusted.large": content("x", 60 * KIB)}
    for name, value in values.items():
        os.setxattr(path, name, value, os.XATTR_CREATE)
    with fails_with(errno.EEXIST):
        os.setxattr(path, "user.empty", b"other", os.XATTR_CREATE)
    with fails_with(errno.ENODATA):
        os.setxattr(path, "user.absent", b"other", os.XATTR_REPLACE)
    os.setxattr(path, "user.brief", b"brief")
    os.removexattr(path, "user.brief")
    with fails_with(errno.ENODATA):
        os.removexattr(path, "user.brief")

    mount.remount()
    assert {name: os.getxattr(path, name) for name in os.listxattr(path)} == values


def test_a_shared_mapping_writes_to_the_file_and_a_private_one_does_not(mount):
    wanted = bytearray(content("mapped", MIB + 100))
    with opened(mount / "file") as fd:
        os.write(fd, wanted)
        with mmap.mmap(fd, 0) as shared, mmap.mmap(fd, 0, mmap.MAP_PRIVATE) as private:
            assert_same_bytes(shared[:], wanted)
            shared[4090:4100] = wanted[4090:4100] = b"two pages!"
            shared[-3:] = wanted[-3:] = b"end"
            private[:7] = b"private"
            os.pwrite(fd, b"call", 9000)
            wanted[9000:9004] = b"call"
            assert shared[9000:9004] == b"call"

    mount.remount()
    assert_same_bytes((mount / "file").read_bytes(), wanted)


def test_a_program_runs_from_the_mount(sandbox, mount):
    sandbox.run("cp", "/bin/echo", mount / "echo")
    assert sandbox.run(mount / "echo", "hello").stdout == "hello\n"


def test_statfs_reports_the_room_for_users_data_and_follows_its_use(sandbox):
    mnt = Cluster(sandbox).up("--capacity", "1GiB").mnt
    before = os.statvfs(mnt)
    assert before.f_namemax == 255
    assert 0.75 * GIB <= before.f_blocks * before.f_frsize <= GIB
    write_synced(mnt / "file", content("room", 32 * MIB))
    assert 30 * MIB <= (before.f_bfree - os.statvfs(mnt).f_bfree) * before.f_frsize <= 40 * MIB


def test_special_files_and_symbolic_links_keep_their_kind(mount):
    os.mkfifo(mount / "fifo", 0o640)
    os.mknod(mount / "character", stat.S_IFCHR | 0o600, os.makedev(240, 7))
    os.mknod(mount / "block", stat.S_IFBLK | 0o600, os.makedev(4000, 1_000_000))
    target = b"\xff\n" + b"x" * 4000
    os.symlink(target, mount / "link")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(mount / "socket"))

    mount.remount()
    assert {entry.name: stat.filemode(entry.lstat().st_mode) for entry in mount.path.iterdir()} == {
        "fifo": "prw-r-----", "character": "crw-------", "block": "brw-------", "link": "lrwxrwxrwx",
        "socket": "srwxr-xr-x"}
    assert (mount / "character").stat().st_rdev == os.makedev(240, 7)
    assert (mount / "block").stat().st_rdev == os.makedev(4000, 1_000_000)
    assert os.readlink(bytes(mount / "link")) == target
    with opened(mount / "fifo", os.O_RDWR) as fd:
        os.write(fd, b"through")
        assert os.read(fd, 100) == b"through"


def test_a_hard_link_keeps_the_inode_when_another_mount_removes_the_first_name(cluster):
    a, b = cluster.mounts(2)
    (a / "folder").mkdir()
    (a / "first").write_text("content")
    os.link(a / "first", a / "folder/second")
    before = (b / "folder/second").stat()
    assert (before.st_nlink, before.st_ino) == (2, (a / "first").stat().st_ino)
    (b / "first").unlink()
    assert (a / "folder/second").stat().st_nlink == 1

    a.remount()
    after = (a / "folder/second").stat()
    assert (after.st_nlink, after.st_ino) == (1, before.st_ino)
    assert (a / "folder/second").read_text() == "content"


def test_a_name_of_255_bytes_works_and_one_of_256_is_refused(cluster):
    a, b = cluster.mounts(2)
    (a / "bystander").write_text("unharmed")
    for name, new_name in ("a" * 255, "b" * 255), ("魚" * 85, "群" * 85):
        (a / name).write_text("long")
        assert (b / name).read_text() == "long"
        os.rename(b / name, b / new_name)
        assert sorted(os.listdir(a.path)) == sorted(["bystander", new_name])
        (b / new_name).unlink()

        too_long = a / (name + "x")
        for attempt in os.mknod, os.mkdir, os.stat, (a / "bystander").rename:
            with fails_with(errno.ENAMETOOLONG):
                attempt(too_long)
    assert os.listdir(b.path) == ["bystander"]
    assert (b / "bystander").read_text() == "unharmed"


def test_a_listing_gives_each_lasting_name_once_while_others_come_and_go(sandbox, cluster):
    folder = cluster.mnt / "folder"
    folder.mkdir()
    fixed = [f"fixed{number}" for number in range(10_000)]
    for name in fixed:
        os.mknod(folder / name)
    changes, stop = shared_number(), shared_number()

    def churn():
        while not stop.value:
            os.mknod(folder / f"passing{changes.value}")
            if changes.value >= 50:
                os.unlink(folder / f"passing{changes.value - 50}")
            changes.value += 1

    churner = sandbox.fork(churn)
    seen = Counter()
    with opened(folder, os.O_RDONLY) as fd:
        for position, name in enumerate(linux.read_directory(fd, 512)):
            seen[name] += 1
            if position % 500 == 0:
                churner.wait_for_more(changes, 10)
    stop.value = 1
    churner.result()
    assert [name for name in fixed if seen[name] != 1] == []
    assert max(seen.values()) == 1

    with opened(folder, os.O_RDONLY) as fd:
        for name in linux.read_directory(fd, 512):
            os.unlink(folder / name)
    folder.rmdir()
