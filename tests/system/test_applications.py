"""Programs that ask a lot of a file system."""

import os
import sqlite3
import time
from contextlib import closing

import pytest

from harness.checks import wait_until
from harness.files import MIB, content, make_tree, snapshot
from harness.sandbox import shared_number


@pytest.mark.time_limit(300)
def test_a_large_git_clone_is_whole_on_every_mount(sandbox, cluster):
    def git(folder, *arguments):
        settings = {"GIT_CONFIG_GLOBAL": str(sandbox.path / "gitconfig"), "GIT_CONFIG_NOSYSTEM": "1"}
        return sandbox.run("git", "-C", folder, *arguments, env=settings)

    (sandbox.path / "gitconfig").write_text(
        "[user]\nname = Test\nemail = test@example.invalid\n"
        "[core]\ncompression = 0\nbigFileThreshold = 1m\n[init]\ndefaultBranch = main\n")
    source = sandbox.folder("source")
    for number in range(20):
        (source / f"large{number}").write_bytes(content(number, 10 * MIB))
    (source / "link").symlink_to("large0")
    git(source, "init")
    git(source, "add", ".")
    git(source, "commit", "--message", "Everything")

    a, b = cluster.mounts(2)
    git(a.path, "clone", "--no-local", source, "clone")
    assert max(pack.stat().st_size for pack in (a / "clone/.git/objects/pack").iterdir()) >= 200 * MIB
    for mount in a, b:
        check = git(mount / "clone", "fsck", "--full")
        assert check.stdout + check.stderr == ""
        assert git(mount / "clone", "status", "--porcelain").stdout == ""
        assert os.readlink(mount / "clone/link") == "large0"


def test_tar_sees_no_file_change_whichever_node_answers(sandbox, cluster):
    def times(path):
        return path.lstat().st_mtime_ns, path.lstat().st_ctime_ns

    def archive(mount):
        assert sandbox.run("tar", "-cf", "tree.tar", "-C", mount.path, "tree").stderr == ""
        return snapshot(mount / "tree", times)

    make_tree(sandbox.folder("tree"), 1000)
    a, b = cluster.mounts(2)
    sandbox.run("cp", "-r", "tree", a.path)
    times_on_a = archive(a)
    cluster.nodes[2].stop()
    assert archive(b) == times_on_a

    sandbox.run("tar", "-xf", "tree.tar", "-C", sandbox.folder("unpacked"))
    assert snapshot(sandbox.path / "unpacked/tree") == snapshot(sandbox.path / "tree")


def test_sqlite_keeps_every_commit_of_two_mounts_while_each_node_is_killed(sandbox, cluster):
    def connect(mount):
        database = sqlite3.connect(mount / "rows.db", timeout=100, isolation_level=None)
        assert database.execute("PRAGMA journal_mode = DELETE").fetchone() == ("delete",)
        return closing(database)

    def insert(mount, writer, committed):
        with connect(mount) as database:
            while not stop.value:
                database.execute("BEGIN IMMEDIATE")
                database.execute("INSERT INTO rows VALUES (?, ?, randomblob(900))", (writer, committed.value))
                database.execute("COMMIT")
                committed.value += 1
                # SQLite's locks are not fair, so a writer that is far ahead lets the other catch up.
                while committed.value > min(count.value for count in counts) + 5 and not stop.value:
                    time.sleep(0.001)

    mounts, counts, stop = cluster.mounts(2), [shared_number(), shared_number()], shared_number()
    with connect(mounts[0]) as database:
        database.execute("CREATE TABLE rows (writer, number, padding, PRIMARY KEY (writer, number))")
    writers = [sandbox.fork(insert, mounts[number], number, counts[number]) for number in range(2)]

    def wait_for_commits():
        goal = max(count.value for count in counts) + 15
        wait_until(lambda: min(count.value for count in counts) >= goal or any(w.is_done() for w in writers),
                   "both writers have committed more")

    for node in cluster.nodes:
        wait_for_commits()
        node.kill()
        wait_for_commits()
        node.start()
    stop.value = 1
    for writer in writers:
        writer.result()

    with connect(cluster.mount()) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        rows = database.execute("SELECT writer, number FROM rows ORDER BY writer, number").fetchall()
    assert rows == [(writer, number) for writer in range(2) for number in range(counts[writer].value)]
