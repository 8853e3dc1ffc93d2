"""fcntl, OFD and flock locks hold across mounts."""

import errno
import fcntl
import os
import signal
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK

import pytest

from harness import linux
from harness.checks import PATIENCE_SECONDS, fails_with, wait_until
from harness.files import opened
from harness.sandbox import shared_number


def process_lock(fd, kind, wait=False):
    linux.range_lock(fd, fcntl.F_SETLKW if wait else fcntl.F_SETLK, kind)


def ofd_lock(fd, kind, wait=False):
    linux.range_lock(fd, fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK, kind)


def flock(fd, kind, wait=False):
    operation = {F_RDLCK: fcntl.LOCK_SH, F_WRLCK: fcntl.LOCK_EX, F_UNLCK: fcntl.LOCK_UN}[kind]
    fcntl.flock(fd, operation | (0 if wait else fcntl.LOCK_NB))


every_lock = pytest.mark.parametrize("lock", [process_lock, ofd_lock, flock])


def start_holder(sandbox, path, lock, kind, afterwards=lambda fd: None):
    """A process takes the lock. It goes on, and then closes the file, once the returned number is set."""
    def hold():
        with opened(path) as fd:
            lock(fd, kind)
            held.value = 1
            wait_until(lambda: go_on.value, "the holder may go on", 2 * PATIENCE_SECONDS)
            afterwards(fd)

    held, go_on = shared_number(), shared_number()
    holder = sandbox.fork(hold)
    holder.wait_until(lambda: held.value, "it held the lock")
    return holder, go_on


def start_waiter(sandbox, path, lock):
    """Returns a process that is blocked in asking for the lock. SIGUSR1 interrupts it."""
    def interrupt(*_):
        raise InterruptedError

    def wait():
        signal.signal(signal.SIGUSR1, interrupt)
        with opened(path) as fd:
            try:
                asking.value = 1
                lock(fd, F_WRLCK, wait=True)
            except InterruptedError:
                return "interrupted"
            return os.pread(fd, 100, 0)

    asking = shared_number()
    waiter = sandbox.fork(wait)
    waiter.wait_until(lambda: asking.value and linux.is_sleeping(waiter.process.pid), "it blocked")
    return waiter


@every_lock
def test_shared_locks_coexist_and_an_exclusive_one_stands_alone(cluster, lock):
    a, b = cluster.mounts(2)
    with opened(a / "file") as on_a, opened(b / "file") as on_b:
        lock(on_a, F_RDLCK)
        lock(on_b, F_RDLCK)
        with fails_with(errno.EAGAIN):
            lock(on_b, F_WRLCK)
        lock(on_a, F_UNLCK)
        lock(on_b, F_WRLCK)
        with fails_with(errno.EAGAIN):
            lock(on_a, F_RDLCK)
        lock(on_b, F_UNLCK)
        lock(on_a, F_WRLCK)


def test_range_locks_split_and_conflict_only_where_they_overlap_and_never_with_flock(cluster):
    a, b = cluster.mounts(2)
    with opened(a / "file") as on_a, opened(b / "file") as on_b:
        linux.range_lock(on_a, fcntl.F_SETLK, F_WRLCK, 100, 100)
        linux.range_lock(on_a, fcntl.F_SETLK, F_UNLCK, 140, 20)
        assert linux.range_lock(on_b, fcntl.F_GETLK, F_RDLCK, 150, 500) == (F_WRLCK, 160, 40)
        for start, length in (0, 100), (140, 20), (200, 0):
            linux.range_lock(on_b, fcntl.F_OFD_SETLK, F_WRLCK, start, length)
        with fails_with(errno.EAGAIN):
            linux.range_lock(on_b, fcntl.F_OFD_SETLK, F_RDLCK, 139, 1)
        flock(on_b, F_WRLCK)


def test_closing_any_descriptor_drops_the_locks_of_a_process_but_not_those_of_an_open_file(cluster):
    a, b = cluster.mounts(2)
    with opened(a / "file") as on_a, opened(b / "file") as on_b:
        linux.range_lock(on_a, fcntl.F_SETLK, F_WRLCK, 0, 1)
        linux.range_lock(on_a, fcntl.F_OFD_SETLK, F_WRLCK, 1, 1)
        flock(on_a, F_WRLCK)
        os.close(os.dup(on_a))
        assert linux.range_lock(on_b, fcntl.F_GETLK, F_WRLCK, 0, 1)[0] == F_UNLCK
        assert linux.range_lock(on_b, fcntl.F_GETLK, F_WRLCK, 1, 1)[0] == F_WRLCK
        with fails_with(errno.EAGAIN):
            flock(on_b, F_WRLCK)


@every_lock
def test_a_wait_for_a_lock_ends_on_a_signal_or_when_the_holder_closes_or_dies(sandbox, cluster, lock):
    a, b = cluster.mounts(2)
    _, go_on = start_holder(sandbox, a / "file", lock, F_WRLCK, lambda fd: os.write(fd, b"last words"))
    waiter = start_waiter(sandbox, b / "file", lock)
    os.kill(waiter.process.pid, signal.SIGUSR1)
    assert waiter.result(PATIENCE_SECONDS) == "interrupted"

    waiter = start_waiter(sandbox, b / "file", lock)
    go_on.value = 1
    assert waiter.result(PATIENCE_SECONDS) == b"last words"

    holder, _ = start_holder(sandbox, a / "other", lock, F_WRLCK)
    waiter = start_waiter(sandbox, b / "other", lock)
    holder.process.kill()
    assert waiter.result(PATIENCE_SECONDS) == b""


@pytest.mark.parametrize("kind", [F_WRLCK, F_RDLCK], ids=["exclusive", "shared"])
def test_a_lock_does_not_outlive_its_killed_mount(sandbox, cluster, kind):
    cluster.configure(lease="2s")
    a, b = cluster.mounts(2)
    locks = process_lock, ofd_lock, flock
    for lock in locks:
        start_holder(sandbox, a / lock.__name__, lock, kind)
    waiters = [start_waiter(sandbox, b / lock.__name__, lock) for lock in locks]
    a.kill()
    assert [waiter.result(PATIENCE_SECONDS) for waiter in waiters] == [b""] * 3


@every_lock
def test_a_paused_holder_loses_its_lock_and_its_late_write_fails(sandbox, cluster, lock):
    def write_late(fd):
        with fails_with(errno.EIO):
            os.pwrite(fd, b"too late", 0)

    cluster.configure(lease="2s")
    a, b = cluster.mounts(2)
    (b / "file").touch()
    holder, go_on = start_holder(sandbox, a / "file", lock, F_WRLCK, write_late)
    a.pause()
    with opened(b / "file") as fd:
        lock(fd, F_WRLCK, wait=True)
        os.pwrite(fd, b"new holder", 0)
        a.resume()
        go_on.value = 1
        holder.result()
    assert (a / "file").read_bytes() == (b / "file").read_bytes() == b"new holder"


def test_a_lock_is_kept_while_each_node_is_killed(cluster):
    a, b = cluster.mounts(2)
    with opened(a / "file") as on_a, opened(b / "file") as on_b:
        ofd_lock(on_a, F_WRLCK)
        for node in cluster.nodes:
            node.kill()
            with fails_with(errno.EAGAIN):
                ofd_lock(on_b, F_WRLCK)
            os.write(on_a, b"still mine")
            os.fsync(on_a)
            node.start()
