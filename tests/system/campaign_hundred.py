"""100 node processes on one machine form a cluster, serve a mount, and heal after five are killed.

It prints what an idle node costs. $SHOAL_NODES gives another size, of which one in twenty is killed.
Run it with `python3 -m pytest -s tests/system/campaign_hundred.py`.
"""

import os
import statistics
import time
from contextlib import suppress
from pathlib import Path

import pytest
from harness import linux
from harness.checks import assert_same_bytes, wait_until
from harness.cluster import Cluster
from harness.files import MIB, content, write_synced
from harness.load import Load

NODES = int(os.environ.get("SHOAL_NODES", 100))
VICTIMS, FILES = max(1, NODES // 20), 64
CLOSING_SECONDS, IDLE_SECONDS, REST_SECONDS = 30, 10, 600


def processor_seconds(pid):
    return sum(int((task / "schedstat").read_text().split()[0])
               for task in Path(f"/proc/{pid}/task").iterdir()) / 1e9


def count_sockets(pid):
    count = 0
    for fd in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            count += os.readlink(fd).startswith("socket:")
    return count


def print_idle_cost(nodes):
    time.sleep(CLOSING_SECONDS)
    pids = [node.pid for node in nodes]
    before = [processor_seconds(pid) for pid in pids]
    time.sleep(IDLE_SECONDS)
    costs = {"% of a core": [100 * (processor_seconds(pid) - start) / IDLE_SECONDS
                             for pid, start in zip(pids, before)],
             "resident MiB": [linux.resident_mib(pid) for pid in pids],
             "private MiB": [linux.resident_mib(pid, "RssAnon") for pid in pids],
             "threads": [int(linux.process_status(pid)["Threads"]) for pid in pids],
             "sockets": [count_sockets(pid) for pid in pids]}
    for name, values in costs.items():
        print(f"  an idle node's {name}: median {statistics.median(values):.2f}, most {max(values):.2f}")


def wait_for_rest(cluster):
    cluster.shoal("wait", "--timeout", f"{REST_SECONDS}s")


@pytest.mark.time_limit(3 * REST_SECONDS)
def test_a_hundred_nodes_serve_a_mount_and_heal_after_five_are_killed(sandbox):
    def note(what):
        print(f"{time.monotonic() - began:6.1f} s: {what}", flush=True)

    def is_healed():
        time.sleep(2)
        return cluster.status()["health"] == "ok"

    began = time.monotonic()
    cluster = Cluster(sandbox, size=NODES).assemble("--capacity", "1G")
    note(f"{NODES} nodes have joined")
    # With so many nodes on one machine, any of them may have to wait seconds for a processor.
    cluster.configure(**{"home-lease": "5s", "repair-after": "5s", "anti-entropy-period": "30s"})
    cluster.shoal("volume", "create", "main")
    wait_for_rest(cluster)
    mount = cluster.mount()
    for number in range(FILES):
        write_synced(mount / f"large{number}", content(number, MIB))
    wait_for_rest(cluster)
    note(f"{FILES} files are written")
    print_idle_cost(cluster.nodes)

    load = Load(sandbox, mount.path).start()
    load.wait_for_more(200)
    for node in cluster.nodes[::20][:VICTIMS]:
        node.kill()
    note(f"killed {VICTIMS}, starting with the first node")
    load.wait_for_more(200)
    load.finish()
    wait_until(is_healed, "every copy is made again", REST_SECONDS)
    note("the cluster has healed")

    mount.remount()
    load.verify(mount.path)
    for number in range(FILES):
        assert_same_bytes((mount / f"large{number}").read_bytes(), content(number, MIB))
    note(f"every checksum holds; the slowest synced file took {load.longest_stall_ms.value} ms")
