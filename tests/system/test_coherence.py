"""Several mounts behave like one machine."""

import fcntl
import os
import random
import time
from contextlib import suppress

import pytest

from harness import coherence
from harness.checks import assert_same_bytes, wait_until
from harness.files import KIB, MIB, content, opened
from harness.sandbox import shared_number

# The campaign coherence-rounds runs 10,000 of each.
ROUNDS = 1000


@pytest.mark.parametrize("change", coherence.CHANGES)
def test_the_very_next_call_on_another_mount_sees_a_change(cluster, change):
    change(*cluster.mounts(2), ROUNDS)


def test_a_listing_on_another_mount_shows_each_change_at_once(cluster):
    a, b = cluster.mounts(2)
    for number in range(100):
        (a / "new").write_bytes(bytes(number))
        assert {entry.name: entry.stat().st_size for entry in os.scandir(b.path)} == {"new": number}
        (a / "new").rename(a / "renamed")
        assert os.listdir(b.path) == ["renamed"]
        (a / "renamed").unlink()
        assert os.listdir(b.path) == []


def test_another_mount_sees_the_full_length_of_a_file_that_it_read_midway(cluster):
    a, b = cluster.mounts(2)
    written = b""
    with opened(a / "growing", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
        for number in range(40):
            piece = content(number, 50 * KIB + number)
            os.write(fd, piece)
            written += piece
            if number == 20:
                assert (b / "growing").stat().st_size == len(written)
                assert_same_bytes((b / "growing").read_bytes(), written)
    assert_same_bytes((b / "growing").read_bytes(), written)
    assert (b / "growing").stat().st_size == len(written)


@pytest.mark.parametrize("locked", [False, True], ids=["unlocked", "under_fcntl_locks"])
def test_appends_from_two_mounts_are_whole_and_in_order_for_a_follower(sandbox, cluster, locked):
    lines = {tag: [b"%s line %d\n" % (tag, number) for number in range(1000)] for tag in (b"A", b"B")}
    size = sum(len(line) for tagged in lines.values() for line in tagged)

    def append(mount, tag):
        for line in lines[tag]:
            with opened(mount / "shared", os.O_WRONLY | os.O_APPEND) as fd:
                if locked:
                    fcntl.lockf(fd, fcntl.LOCK_EX)
                assert os.write(fd, line) == len(line)

    a, b, c = cluster.mounts(3)
    (a / "shared").touch()
    writers = [sandbox.fork(append, a, b"A"), sandbox.fork(append, b, b"B")]
    followed = bytearray()
    with opened(c / "shared", os.O_RDONLY) as fd:
        while not all(writer.is_done() for writer in writers):
            followed += os.read(fd, size)
            time.sleep(0.005)
        for writer in writers:
            writer.result()
        followed += os.read(fd, size + 1)

    assert len(followed) == size
    for tag in lines:
        assert [line for line in followed.splitlines(keepends=True) if line.startswith(tag)] == lines[tag]
    for mount in a, b, c:
        assert_same_bytes((mount / "shared").read_bytes(), followed)


@pytest.mark.time_limit(1200)
def test_a_file_replaced_by_rename_is_always_there_and_whole(sandbox, cluster):
    def version(number):
        return b"%08d" % number * (1 + number % 700)

    def read(mount):
        seen = [0]
        while not stop.value:
            data = (mount / "target").read_bytes()
            number = int(data[:8])
            assert_same_bytes(data, version(number))
            assert number >= seen[-1]
            seen.append(number)
        return len(set(seen))

    a, b = cluster.mounts(2)
    (a / "target").write_bytes(version(0))
    stop = shared_number()
    readers = [sandbox.fork(read, mount) for mount in (a, b)]
    for number in range(1, 5001):
        (a / "temporary").write_bytes(version(number))
        os.rename(a / "temporary", a / "target")
    stop.value = 1
    assert min([reader.result() for reader in readers]) > 1


def test_a_file_unlinked_on_one_mount_stays_usable_on_another_until_it_is_closed(cluster):
    a, b = cluster.mounts(2)
    data = content("unlinked", 8 * MIB)
    (a / "file").write_bytes(data)
    with opened(b / "file") as fd:
        (a / "file").unlink()
        a.unmount()
        assert os.listdir(b.path) == []
        assert os.fstat(fd).st_nlink == 0
        os.pwrite(fd, b"more", len(data))
        os.fsync(fd)
        assert_same_bytes(os.pread(fd, 9 * MIB, 0), data + b"more")
        assert max(cluster.used_bytes()) >= 8 * MIB
    wait_until(lambda: max(cluster.used_bytes()) < MIB, "its space has come back")


@pytest.mark.time_limit(200)
def test_four_mounts_changing_one_directory_for_a_minute_lose_nothing(sandbox, cluster):
    def change_own_file(mount, own, name, chance):
        action = chance.choice(["create", "rename", "delete"]) if own else "create"
        if action == "create":
            own[name] = content(chance.random(), 20)
            (mount / name).write_bytes(own[name])
        elif action == "rename":
            old_name = chance.choice(sorted(own))
            os.rename(mount / old_name, mount / name)
            own[name] = own.pop(old_name)
        else:
            old_name = chance.choice(sorted(own))
            assert (mount / old_name).read_bytes() == own.pop(old_name)
            os.unlink(mount / old_name)

    def work(mount, worker):
        """Changes files of its own, and fights the others for a baton that must stay exactly one."""
        chance, own, steps = random.Random(worker), {}, 0
        while time.monotonic() < deadline:
            change_own_file(mount, own, f"file-{worker}-{chance.randrange(20)}", chance)
            with suppress(FileNotFoundError):
                os.rename(mount / f"baton-{chance.randrange(4)}", mount / f"baton-{worker}")
            steps += 1
        return own, steps

    mounts = cluster.mounts(4)
    (mounts[0] / "baton-0").write_bytes(b"baton")
    deadline = time.monotonic() + 60
    workers = [sandbox.fork(work, mount, number) for number, mount in enumerate(mounts)]
    results = [worker.result() for worker in workers]

    assert all(steps > 1 for _, steps in results)
    wanted = {name: data for own, _ in results for name, data in own.items()}
    for mount in *mounts, cluster.mount():
        found = {path.name: path.read_bytes() for path in mount.path.iterdir()}
        assert [found.pop(name) for name in list(found) if name.startswith("baton")] == [b"baton"]
        assert found == wanted


def test_two_mounts_writing_halves_of_the_same_pages_lose_nothing(sandbox, cluster):
    pages, half, passes = 16, 2 * KIB, 40

    def write_halves(mount, side):
        with opened(mount / "pages") as fd:
            for number in range(passes):
                for page in range(pages):
                    offset = (2 * page + side) * half
                    # Reading brings the whole page, with the other side's half, into this kernel's cache.
                    if number > 0:
                        assert_same_bytes(os.pread(fd, half, offset), content((side, page, number - 1), half))
                    os.pwrite(fd, content((side, page, number), half), offset)

    mounts = cluster.mounts(2)
    for writer in [sandbox.fork(write_halves, mount, side) for side, mount in enumerate(mounts)]:
        writer.result()
    wanted = b"".join(content((side, page, passes - 1), half) for page in range(pages) for side in range(2))
    for mount in *mounts, cluster.mount():
        assert_same_bytes((mount / "pages").read_bytes(), wanted)
