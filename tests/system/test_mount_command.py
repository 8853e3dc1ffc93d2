"""The life of a mount's daemon: starting, being unmounted in every way, and dying."""

import errno
import fcntl
import json
import mmap
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

from harness import linux
from harness.checks import PATIENCE_SECONDS, assert_refused, wait_until
from harness.files import MIB
from harness.sandbox import shared_number


def stats(sandbox, path):
    return json.loads(sandbox.shoal("mount", "--stats", path).stdout)


def pause_nodes(cluster):
    for node in cluster.nodes:
        node.pause()


def resume_nodes(cluster):
    for node in cluster.nodes:
        node.resume()


def buffer_a_change_that_cannot_be_sent(cluster, path):
    """Leaves the nodes paused."""
    with open(path, "wb", buffering=0) as file:
        file.write(b"durable")
        os.fsync(file.fileno())
        pause_nodes(cluster)
        file.write(b" and buffered")


def test_the_daemon_keeps_nothing_of_its_caller_and_umount_waits_for_its_exit(sandbox, cluster):
    point, log = sandbox.folder("a mount, with odd\\bytes"), sandbox.path / "daemon.log"
    reader, writer = os.pipe()
    cluster.shoal("mount", "main", point.name + "/", "--log", log.name, pass_fds=[writer])
    os.close(writer)
    with open(reader, "rb", buffering=0) as pipe:
        os.set_blocking(reader, False)
        assert pipe.read() == b""
    pid = stats(sandbox, point)["pid"]
    assert os.readlink(f"/proc/{pid}/cwd") == "/"
    assert os.getsid(pid) == pid

    (point / "file").write_text("last words")
    sandbox.shoal("umount", point.name + "/")
    assert not linux.is_running(pid)
    assert "everything is durable" in log.read_text()
    assert (cluster.mnt / "file").read_text() == "last words"


def test_a_mount_that_cannot_be_made_leaves_nothing_behind(sandbox, cluster):
    point, before = sandbox.folder("point"), sandbox.processes()
    for words, arguments in [(["other", "main"], ["other", point]),
                             (["nonsense"], ["main", point, "-o", "nonsense"]),
                             (["no/log"], ["main", point, "--log", "no/log"]),
                             (["not a folder"], ["main", cluster.ticket])]:
        assert_refused(cluster.shoal("mount", *arguments, check=False), *words)
    assert not linux.is_mounted(point)
    assert sandbox.processes() == before


def test_a_plain_umount_makes_everything_durable(sandbox, cluster, mount):
    (mount / "file").write_text("kept")
    sandbox.run("umount", mount.path)
    assert mount.process.wait(PATIENCE_SECONDS) == 0
    assert (cluster.mnt / "file").read_text() == "kept"


def test_a_signal_saves_even_what_is_only_in_a_mapping(cluster, mount):
    (mount / "file").write_bytes(b"....")
    fd = os.open(mount / "file", os.O_RDWR)
    with mmap.mmap(fd, 4) as mapping:
        os.close(fd)
        mapping[:] = b"kept"
        mount.process.send_signal(signal.SIGINT)
        assert mount.process.wait(PATIENCE_SECONDS) == 0
    assert not linux.is_mounted(mount.path)
    assert (cluster.mnt / "file").read_bytes() == b"kept"


def test_mount_and_umount_both_clear_what_a_killed_daemon_left(sandbox, cluster):
    cluster.configure(lease="2s")
    point = sandbox.folder("point")
    for _ in range(2):
        cluster.shoal("mount", "main", point)
        assert [path for path, _ in linux.mounts()].count(point) == 1
        pid = stats(sandbox, point)["pid"]
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not linux.is_running(pid), "the daemon has ended")
    assert_refused(sandbox.shoal("mount", "--stats", point, check=False), "dead")
    sandbox.shoal("umount", point)
    assert not linux.is_mounted(point)


def test_umount_frees_a_daemon_that_was_killed_while_dropping_a_locked_page(sandbox, cluster):
    def counters():
        return stats(sandbox, mount.path)["fuse"]

    # In a process of its own, because whoever closes this descriptor hangs with the mount.
    def read_twice():
        fd = os.open(mount / "file", os.O_RDWR)
        os.pwrite(fd, b"x", 0)
        os.fsync(fd)
        pause_nodes(cluster)
        with ThreadPoolExecutor() as pool:
            first = pool.submit(os.pread, fd, 1, 7 * MIB)
            wait_until(lambda: step.value == 1, "the first read holds its page")
            os.pwrite(fd, b"y", 0)
            second = pool.submit(os.pread, fd, 1, 0)
            return {first.exception().errno, second.exception().errno}

    cluster.configure(lease="60s")
    mount, step = cluster.mount(), shared_number()
    (mount / "file").write_bytes(os.urandom(8 * MIB))
    mount.remount()
    reader = sandbox.fork(read_twice)
    reader.wait_until(lambda: counters()["requests"]["read"] > 0, "the first read waits")
    drops, step.value = counters()["page_drops"], 1
    reader.wait_until(lambda: counters()["page_drops"] > drops, "the second read drops the pages")
    mount.process.kill()
    sandbox.shoal("umount", mount.path)
    assert mount.process.wait(PATIENCE_SECONDS) == -signal.SIGKILL
    assert reader.result(PATIENCE_SECONDS) <= {errno.ENOTCONN, errno.ECONNABORTED}


def test_umount_needs_no_cluster_when_nothing_is_buffered(cluster, mount):
    with open(mount / "file", "wb") as file:
        os.fsync(file.fileno())
    pause_nodes(cluster)
    mount.unmount()


def test_umount_keeps_a_mount_whose_changes_cannot_be_made_durable(sandbox, cluster):
    cluster.configure(timeout="3s")
    mount = cluster.mount()
    buffer_a_change_that_cannot_be_sent(cluster, mount / "file")
    assert_refused(sandbox.shoal("umount", mount.path, check=False), "stays mounted", "--force")
    assert linux.is_mounted(mount.path)
    resume_nodes(cluster)
    wait_until(lambda: sandbox.shoal("umount", mount.path, check=False).returncode == 0, "it unmounts")
    assert (cluster.mount() / "file").read_bytes() == b"durable and buffered"


def test_a_forced_umount_says_that_it_lost_changes(sandbox, cluster, mount):
    buffer_a_change_that_cannot_be_sent(cluster, mount / "file")
    assert_refused(sandbox.shoal("umount", mount.path, "--force", check=False), "lost")
    assert not linux.is_mounted(mount.path)
    assert mount.process.wait(PATIENCE_SECONDS) == 1


def test_a_forced_umount_of_a_busy_mount_loses_nothing(sandbox, cluster, mount):
    fd = os.open(mount / "file", os.O_WRONLY | os.O_CREAT)
    os.write(fd, b"kept")
    holder = sandbox.start("holder", "sleep", "1000", pass_fds=[fd])
    os.close(fd)
    sandbox.shoal("umount", mount.path, "--force")
    assert mount.process.wait(PATIENCE_SECONDS) == 0 and holder.poll() is None
    assert (cluster.mnt / "file").read_bytes() == b"kept"


def test_a_daemon_outlives_its_mount_until_its_changes_are_durable(sandbox, cluster):
    cluster.configure(timeout="3s")
    mount = cluster.mount()
    buffer_a_change_that_cannot_be_sent(cluster, mount / "file")
    mount.process.terminate()
    log = sandbox.path / f"{mount.path.name}.log"
    wait_until(lambda: "still trying" in log.read_text(), "the daemon's first try has timed out")
    resume_nodes(cluster)
    assert mount.process.wait(PATIENCE_SECONDS) == 0
    assert (cluster.mount() / "file").read_bytes() == b"durable and buffered"


def test_a_crowd_that_waits_for_a_lock_holds_up_nothing_else(sandbox, mount):
    def lock_and_close():
        with open(mount / "file") as file:
            fcntl.flock(file, fcntl.LOCK_SH)

    crowd = [threading.Thread(target=lock_and_close) for _ in range(200)]
    with open(mount / "file", "w") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        for thread in crowd:
            thread.start()
        wait_until(lambda: stats(sandbox, mount.path)["fuse"]["requests"]["setlkw"] == len(crowd), "all wait")
        (mount / "other").write_text("served")
        assert (mount / "other").read_text() == "served"
        assert all(thread.is_alive() for thread in crowd)
    for thread in crowd:
        thread.join()


def test_a_lock_is_free_as_soon_as_its_file_is_closed(mount):
    for _ in range(500):
        with open(mount / "file", "a") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
