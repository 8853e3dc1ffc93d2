"""Nodes join, fill up, return, drain and get lost, and the files stay."""

import errno
import itertools
import os

from harness import linux
from harness.checks import PATIENCE_SECONDS, assert_refused, assert_same_bytes, fails_with, wait_until
from harness.files import GIB, KIB, MIB, content, make_tree, opened, snapshot, write_synced
from harness.growth import cluster_of
from harness.load import Load

TIMEOUT = ("--timeout", f"{PATIENCE_SECONDS}s")


def test_one_small_node_neither_stops_writing_nor_loses_files(sandbox):
    cluster = cluster_of(sandbox, ["16M", "128M", "128M"], "--copies", "2", "--block-size", "256K",
                         "--placement", "weighted")
    mount = cluster.mount()
    with fails_with(errno.ENOSPC):
        for count in itertools.count():
            write_synced(mount / f"file{count}", content(count, 2 * MIB))
    assert 2 * count * 2 * MIB > 0.8 * (16 + 128 + 128) * MIB
    os.rename(mount / "file0", mount / "renamed")
    for number in range(1, 11):
        os.unlink(mount / f"file{number}")
    wait_until(lambda: sum(cluster.used_bytes()) < 2 * (count - 7) * 2 * MIB, "the space has come back")
    write_synced(mount / "again", content("again", 2 * MIB))
    mount.remount()
    for name, seed in [("renamed", 0), ("again", "again"), *((f"file{n}", n) for n in range(11, count))]:
        assert_same_bytes((mount / name).read_bytes(), content(seed, 2 * MIB))


def test_a_node_that_returns_after_repair_brings_back_nothing_old(sandbox):
    cluster = cluster_of(sandbox, ["1G"] * 4)
    mount, away = cluster.mount(), cluster.nodes[2]
    for number in range(30):
        write_synced(mount / f"file{number}", content(number, 70 * KIB))
    cluster.wait()
    address = cluster.status_of(away)["address"]
    away.kill()
    for number in range(10):
        os.unlink(mount / f"file{number}")
        write_synced(mount / f"file{10 + number}", content(f"over{number}", 70 * KIB))
        write_synced(mount / f"new{number}", content(f"new{number}", 70 * KIB))
    wanted = snapshot(mount.path)
    cluster.wait()
    assert cluster.status()["health"] == "ok" and cluster.status_of(away)["state"] == "down"

    away.start()
    through = cluster.mount("--via", address)
    assert snapshot(through.path) == wanted
    cluster.wait()
    assert cluster.status_of(away)["used_bytes"] > 0
    through.remount()
    assert snapshot(through.path) == wanted


def test_files_outlast_a_join_a_crash_during_the_move_and_a_retirement(sandbox):
    cluster = cluster_of(sandbox, ["1G"] * 3)
    mount = cluster.mount()
    make_tree(mount / "tree", 5000)
    for number, path in enumerate(sorted((mount / "tree" / "folder0").glob("*/*"))):
        path.chmod(0o400 + number)
    wanted = snapshot(mount / "tree")
    load = Load(sandbox, mount.path).start()
    newcomer, retired = cluster.add_node("--capacity", "1G"), cluster.nodes[0]
    wait_until(lambda: cluster.status_of(newcomer)["used_bytes"] > 0, "the move has begun")
    cluster.nodes[1].kill()
    cluster.nodes[1].start()
    load.wait_for_more()

    assert_refused(cluster.shoal("node", "drain", "node1", "--timeout", "0", check=False), "still holds")
    assert cluster.status_of(retired)["state"] == "draining"
    cluster.shoal("node", "drain", "node1", *TIMEOUT)
    assert cluster.status_of(retired)["used_bytes"] == 0
    pid = retired.pid
    cluster.shoal("node", "remove", "node1")
    wait_until(lambda: not linux.is_running(pid), "the removed node has stopped")
    assert "was removed" in (retired.path / "log").read_text()
    assert_refused(retired.start(check=False), "node1 was removed")
    load.finish()
    cluster.wait()
    cluster.nodes[2].kill()
    mount.remount()
    assert snapshot(mount / "tree") == wanted
    load.verify(mount.path)


def test_repair_does_not_fill_in_a_sparse_file(sandbox):
    cluster = cluster_of(sandbox, ["1G"] * 3)
    mount, offsets = cluster.mount(), [0, 7 * GIB + 1, 20 * GIB - MIB]
    with opened(mount / "sparse") as fd:
        for offset in offsets:
            os.pwrite(fd, content(offset, MIB), offset)
        os.fsync(fd)
    cluster.nodes[2].kill()
    replacement = cluster.add_node("--capacity", "1G")
    cluster.shoal("node", "remove", "node3", *TIMEOUT)
    cluster.wait()
    assert 3 * MIB <= cluster.status_of(replacement)["used_bytes"] < 5 * MIB
    mount.remount()
    with opened(mount / "sparse", os.O_RDONLY) as fd:
        for offset in offsets:
            assert_same_bytes(os.pread(fd, MIB, offset), content(offset, MIB))
        assert os.pread(fd, MIB, 3 * GIB) == bytes(MIB)


def test_nodes_are_changed_and_leaving_is_refused_with_the_numbers(sandbox):
    def node_command(*arguments):
        return cluster.shoal("node", *arguments, check=False)

    cluster = cluster_of(sandbox, ["64M"] * 3, "--block-size", "256K")
    write_synced(cluster.mount() / "file", content("file", 24 * MIB))
    cluster.wait()
    assert_refused(node_command("drain", "node3"), "keeps 3 copies", "only 2")
    assert_refused(node_command("remove", "node2", "node3"), "keeps 3 copies", "only 1")
    assert_refused(node_command("remove", "--lost", "node3", "--yes"), "not lost")
    assert_refused(node_command("remove", "--lost", "node3"), "--yes", status=2)
    assert_refused(node_command("drain", "node9"), "node9")
    assert_refused(node_command("set", "node1", "--name", "node2"), "already")
    assert_refused(node_command("set", "node1", "--unlabel", "rack"), "no label")

    cluster.shoal("volume", "set", "main", "--copies", "2")
    cluster.shoal("node", "set", "node1", "--capacity", "16M", "--label", "rack=a", "--label", "room=1")
    cluster.shoal("node", "set", "node1", "--name", "small", "--label", "rack=b", "--unlabel", "room")
    cluster.wait()
    small = cluster.report("node", "list")["nodes"][-1]
    assert (small["name"], small["capacity_bytes"], small["labels"]) == ("small", 16 * MIB, {"rack": "b"})
    assert small["used_bytes"] < 12 * MIB
    assert_refused(node_command("drain", "node3"), "stores 48", "room for only")

    assert_refused(node_command("drain", "small", "--timeout", "0"), "still holds")
    cluster.shoal("node", "drain", "small", "--cancel")
    assert {entry["state"] for entry in cluster.status()["nodes"]} == {"up"}


def test_one_survivor_carries_on_once_the_others_are_declared_lost(sandbox):
    cluster = cluster_of(sandbox, ["1G"] * 3)
    mount = cluster.mount()
    make_tree(mount / "tree", 200)
    wanted = snapshot(mount / "tree")
    mount.unmount()
    cluster.wait()
    for node in cluster.nodes[:2]:
        node.kill()
    assert_refused(cluster.shoal("node", "remove", "node1", "node2", check=False), "--lost")
    assert "may be missing" in cluster.shoal("node", "remove", "--lost", "node1", "node2", "--yes").stdout
    cluster.wait()
    mount.start()
    assert snapshot(mount / "tree") == wanted
    write_synced(mount / "after", content("after", MIB))

    lost = cluster.nodes[1]
    lost.start()
    wait_until(lambda: "was removed" in (lost.path / "log").read_text(), "the lost node has been told")
    assert [entry["name"] for entry in cluster.status()["nodes"]] == ["node3"]
    assert_same_bytes((mount / "after").read_bytes(), content("after", MIB))
