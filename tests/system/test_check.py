"""`shoal check`, and the sweep that the nodes run by themselves."""

import json
import os

from harness.checks import assert_refused, assert_same_bytes, wait_until
from harness.files import MIB, content, make_tree, write_synced


def block_files(cluster):
    return [path for node in cluster.nodes for path in node.path.glob("store/blocks/*/*")]


def test_check_passes_a_sound_volume_and_names_a_file_that_lost_its_blocks(cluster, mount):
    name = b"odd\n\x1b[2J\xff"
    make_tree(mount / "tree", 20)
    cluster.wait()
    assert "no damage" in cluster.shoal("check", "main").stdout
    assert_refused(cluster.shoal("check", "other", check=False), "other", "main")

    mount.remount()
    cluster.wait()
    others = set(block_files(cluster))
    write_synced(mount / "tree" / os.fsdecode(name), content(1, MIB))
    cluster.wait()
    for path in set(block_files(cluster)) - others:
        path.write_bytes(bytes(path.stat().st_size))

    escaped = "/tree/odd\\x0a\\x1b[2J\\xff"
    result = cluster.shoal("check", "main", "--repair", check=False)
    assert result.returncode == 1 and "cannot be mended" in result.stderr
    assert result.stdout.startswith(f"{escaped}: {MIB} bytes cannot be read")
    report = json.loads(cluster.shoal("check", "main", "--json", check=False).stdout)
    assert [(found["kind"], found["path"]) for found in report["findings"]] == [("content", escaped)]
    assert report["remaining"] == 1

    (mount / "tree" / os.fsdecode(name)).unlink()
    assert cluster.report("check", "main")["findings"] == []


def test_the_nodes_take_back_the_space_of_a_killed_mount(sandbox, cluster):
    cluster.configure(**{"lease": "3s", "gc-grace": "1s"})
    sandbox.shoal("umount", cluster.mnt)
    mount = cluster.mount()
    write_synced(mount / "kept", content(1, MIB))
    cluster.wait()
    kept = set(block_files(cluster))
    with open(mount / "orphan", "wb", buffering=0) as orphan:
        (mount / "orphan").unlink()
        orphan.write(content(2, MIB))
        os.fsync(orphan.fileno())
        assert set(block_files(cluster)) > kept
        mount.kill()
        # Another descriptor takes its place, as closing it would report the dead mount.
        with open(os.devnull, "wb") as nothing:
            os.dup2(nothing.fileno(), orphan.fileno())
    wait_until(lambda: set(block_files(cluster)) == kept, "only the kept file has blocks")
    mount.start()
    assert_same_bytes((mount / "kept").read_bytes(), content(1, MIB))
