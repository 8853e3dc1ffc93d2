"""Nodes die, stall and come back, and nothing that was promised is lost."""

import errno
import os
import signal
import time
from pathlib import Path

import pytest

from harness import linux
from harness.checks import PATIENCE_SECONDS, assert_refused, assert_same_bytes, fails_with, wait_until
from harness.files import MIB, content, make_tree, snapshot, write_synced
from harness.load import Load
from harness.sandbox import SHOAL


def test_an_application_sees_no_error_while_each_node_is_killed_in_turn(sandbox, cluster):
    load = Load(sandbox, cluster.mnt).start()
    for node in cluster.nodes:
        load.wait_for_more()
        node.kill()
        load.wait_for_more()
        node.start()
    load.finish()
    load.verify(cluster.mount().path)


def test_an_application_sees_no_error_while_each_node_is_paused_in_turn(sandbox, cluster):
    load = Load(sandbox, cluster.mnt).start()
    for node in cluster.nodes:
        node.pause()
        load.wait_for_more()
        node.resume()
    load.finish()
    load.verify(cluster.mount().path)


def test_a_restarted_node_fetches_only_what_it_missed(cluster, mount):
    make_tree(mount / "before", 2000)
    write_synced(mount / "before/large", content("before", 48 * MIB))
    mount.remount()
    cluster.wait()
    returning = cluster.nodes[2]
    held = cluster.status_of(returning)["used_bytes"]
    returning.kill()
    make_tree(mount / "meanwhile", 100)
    write_synced(mount / "meanwhile/large", content("meanwhile", 4 * MIB))
    wanted = snapshot(mount.path)
    mount.unmount()

    returning.start()
    cluster.wait()
    status = cluster.status_of(returning)
    missed = status["used_bytes"] - held
    assert 4 * MIB < missed < held / 8
    assert 4 * MIB <= status["catch_up_bytes_received"] + status["block_bytes_fetched"] < 2 * missed
    cluster.nodes[0].kill()
    assert snapshot(cluster.mount().path) == wanted


def test_everything_is_still_there_after_down_and_up(sandbox, cluster):
    make_tree(sandbox.folder("tree"), 300)
    sandbox.run("cp", "-r", "tree", cluster.mnt)
    pids = [node.pid for node in cluster.nodes]
    cluster.down()
    assert not linux.is_mounted(cluster.mnt)
    assert not any(map(linux.is_running, pids))
    cluster.up()
    assert snapshot(cluster.mnt / "tree") == snapshot(sandbox.path / "tree")


@pytest.mark.time_limit(400)
def test_all_start_again_with_every_synced_file_after_twenty_crashes_of_everything(sandbox, cluster):
    administer = ('while "$0" status && "$0" config set timeout 61s && "$0" config set timeout 60s; '
                  'do echo >>administered; done')
    cluster.configure(lease="2s")
    load = Load(sandbox, cluster.mnt)
    for _ in range(20):
        administered = sandbox.path / "administered"
        administered.unlink(missing_ok=True)
        load.start()
        sandbox.start("administer", "sh", "-c", administer, SHOAL, env={"SHOAL_TICKET": str(cluster.ticket)})
        wait_until(administered.exists, "the commands have run")
        load.wait_for_more(8)
        sandbox.crash()
        cluster.up()
        load.verify(cluster.mnt)


def test_an_empty_data_folder_is_not_taken_for_a_mass_delete(sandbox, cluster, mount):
    make_tree(mount.path, 100)
    wanted = snapshot(mount.path)
    mount.unmount()
    cluster.wait()
    node = cluster.nodes[2]
    node.stop()
    real = node.path.rename(sandbox.path / "real")

    node.path.mkdir()
    assert_refused(node.start(check=False), node.path)
    assert os.listdir(node.path) == []
    node.path.rmdir()

    real.rename(node.path)
    store = (node.path / "store").rename(sandbox.path / "store")
    (node.path / "store").mkdir()
    assert_refused(node.start(check=False), "store")
    (node.path / "store").rmdir()
    store.rename(node.path / "store")

    node.start()
    cluster.wait()
    assert len(set(cluster.used_bytes())) == 1
    cluster.nodes[0].stop()
    assert snapshot(cluster.mount().path) == wanted


class TestWithoutAMajority:
    @pytest.fixture
    def mount(self, cluster):
        """Holds folder/file, which it has not cached."""
        writer = cluster.mount()
        (writer / "folder").mkdir()
        (writer / "folder/file").write_bytes(content("file", MIB))
        writer.remount()
        return writer

    @staticmethod
    def pause_two(cluster):
        for node in cluster.nodes[1:]:
            node.pause()
        wait_until(lambda: cluster.status()["health"] == "unavailable", "status says so")

    def test_calls_fail_after_the_timeout_and_the_mount_recovers_unaided(self, sandbox, cluster, mount):
        def try_to_read():
            with fails_with(errno.EIO, errno.ETIMEDOUT):
                os.listdir(mount / "folder")
            with fails_with(errno.EIO, errno.ETIMEDOUT):
                (mount / "folder/file").read_bytes()

        cluster.configure(timeout="3s")
        mount.remount()
        self.pause_two(cluster)
        sandbox.fork(try_to_read).result(PATIENCE_SECONDS / 2)
        for node in cluster.nodes[1:]:
            node.resume()
        cluster.wait()
        assert os.listdir(mount / "folder") == ["file"]
        assert_same_bytes((mount / "folder/file").read_bytes(), content("file", MIB))

    def test_a_waiting_command_can_be_interrupted_and_a_patient_one_finishes(self, sandbox, cluster, mount):
        cluster.configure(timeout="10m")
        mount.remount()
        self.pause_two(cluster)
        impatient = sandbox.start("impatient", "cat", mount / "folder/file")
        wait_until(lambda: Path(f"/proc/{impatient.pid}/wchan").read_text() == "request_wait_answer",
                   "it waits for the mount")
        impatient.send_signal(signal.SIGINT)
        assert impatient.wait(PATIENCE_SECONDS) == -signal.SIGINT

        patient = sandbox.fork((mount / "folder/file").read_bytes)
        for node in cluster.nodes[1:]:
            node.resume()
        assert_same_bytes(patient.result(), content("file", MIB))

    def test_a_mount_with_nothing_to_save_unmounts(self, cluster, mount):
        assert os.listdir(mount.path) == ["folder"]
        self.pause_two(cluster)
        mount.unmount()

    def test_umount_says_what_is_not_durable_and_only_force_drops_it(self, sandbox, cluster, mount):
        cluster.configure(timeout="3s")
        mount.remount()
        write_synced(mount / "file", b"synced")
        for node in cluster.nodes[1:]:
            node.pause()
        (mount / "file").write_bytes(b"buffered")

        assert_refused(sandbox.shoal("umount", mount.path, check=False), "durable")
        assert linux.is_mounted(mount.path)
        sandbox.shoal("umount", mount.path, "--force", check=False)
        assert not linux.is_mounted(mount.path)
        mount.process.wait(PATIENCE_SECONDS)


def test_a_clock_that_was_a_month_ahead_hides_no_later_write(sandbox, cluster):
    offset = sandbox.path / "offset"
    offset.write_text("+30d\n")
    library, = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    ahead = {"LD_PRELOAD": str(library), "FAKETIME_TIMESTAMP_FILE": str(offset), "NO_FAKE_STAT": "1",
             "FAKETIME_CACHE_DURATION": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1",
             "FAKETIME_FORCE_MONOTONIC_FIX": "0"}
    # The library leaves files there when its process is killed.
    sandbox.run("mount", "-t", "tmpfs", "faketime", "/dev/shm")

    def days_ahead():
        (a / "clock").write_text("now")
        return round(((a / "clock").stat().st_mtime - time.time()) / 86400)

    def append(mount, text):
        with open(mount / "file", "a") as file:
            file.write(text)

    cluster.nodes[0].stop()
    cluster.nodes[0].start(env=ahead)
    a, (b, c) = cluster.mount(env=ahead), cluster.mounts(2)
    assert days_ahead() == 30
    append(a, "ahead ")
    assert [(mount / "file").read_text() for mount in (a, b, c)] == ["ahead "] * 3
    (sandbox.path / "right").write_text("+0\n")
    (sandbox.path / "right").rename(offset)
    wait_until(lambda: days_ahead() == 0, "the clock is right")

    append(a, "right ")
    append(b, "elsewhere")
    assert [(mount / "file").read_text() for mount in (a, b, c)] == ["ahead right elsewhere"] * 3
