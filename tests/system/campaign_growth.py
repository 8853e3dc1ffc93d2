"""Grows a cluster from 1 to 8 unequal nodes under a verifying load, drains two and kills one for good.

It prints each node's share of the data against its share of the capacity, and what each join moved.
"""

import time
from contextlib import contextmanager

from harness.checks import assert_same_bytes, wait_until
from harness.files import GIB, MIB, content, write_synced
from harness.growth import cluster_of
from harness.load import Load, numbered_file

CAPACITIES_GIB = [3, 2, 4, 2, 5, 3, 6, 4]
FILES, FILE_SIZE = 64, 4 * MIB
PAUSE_SECONDS = 0.1


def verify_large(root, number):
    assert_same_bytes((root / f"large{number}").read_bytes(), content(number, FILE_SIZE))


class SteadyLoad(Load):
    """Slow enough that what it adds does not drown the moves, and it reads back as it goes."""

    def write_files(self):
        while not self.stopping.value:
            number = self.synced.value
            path, data = numbered_file(self.root, number)
            path.parent.mkdir(exist_ok=True)
            write_synced(path, data)
            self.synced.value += 1
            verify_large(self.root, number % FILES)
            time.sleep(PAUSE_SECONDS)


def is_at_rest(cluster):
    """`wait` would also wait for the load."""
    status = cluster.status()
    busy = sum(status["progress"][key] for key in ("to_repair", "to_move", "to_split"))
    planning = any("steward" in text for text in status["outstanding"])
    return status["health"] == "ok" and busy == 0 and not planning


def fetched(cluster):
    nodes = cluster.status()["nodes"]
    return sum(entry["block_bytes_fetched"] + entry["catch_up_bytes_received"] for entry in nodes)


@contextmanager
def timed(what):
    began = time.monotonic()
    yield
    print(f"{what} took {time.monotonic() - began:.1f} s")


def join(cluster, capacity_gib):
    """Returns what moved for each byte that the newcomer holds."""
    before = fetched(cluster)
    with timed(f"adding a node of {capacity_gib} GiB"):
        node = cluster.add_node("--capacity", capacity_gib * GIB)
        wait_until(lambda: is_at_rest(cluster), "the join is over", 300)
    moved, held = fetched(cluster) - before, cluster.status_of(node)["used_bytes"]
    print(f"  it holds {held / MIB:.1f} MiB; {moved / MIB:.1f} MiB moved: {moved / held:.2f}")
    return moved / held


def shares(cluster):
    """Returns each node's share of the data over its share of the capacity."""
    nodes = cluster.status()["nodes"]
    data, capacity = (sum(entry[key] for entry in nodes) for key in ("used_bytes", "capacity_bytes"))
    ratios = []
    for entry in nodes:
        of_data, of_capacity = entry["used_bytes"] / data, entry["capacity_bytes"] / capacity
        ratios.append(of_data / of_capacity)
        print(f"  {entry['name']}: {of_data:.1%} of data, {of_capacity:.1%} of capacity: {ratios[-1]:.3f}")
    return ratios


def grow_and_shrink(sandbox):
    cluster = cluster_of(sandbox, [CAPACITIES_GIB[0] * GIB], "--block-size", "64K")
    mount = cluster.mount()
    for number in range(FILES):
        write_synced(mount / f"large{number}", content(number, FILE_SIZE))
    load = SteadyLoad(sandbox, mount.path).start()
    costs = [join(cluster, capacity) for capacity in CAPACITIES_GIB[1:]]
    ratios = shares(cluster)

    for name in ("node1", "node4"):
        with timed(f"removing {name}"):
            cluster.shoal("node", "remove", name)
    with timed("repair after killing node7"):
        cluster.nodes[6].kill()
        wait_until(lambda: is_at_rest(cluster), "the repair is over", 300)
    load.finish()
    cluster.wait()
    mount.remount()
    load.verify(mount.path)
    for number in range(FILES):
        verify_large(mount.path, number)
    print(f"the load synced {load.synced.value} files, and every checksum holds")
    assert max(costs) <= 1.2
    assert all(0.9 <= ratio <= 1.1 for ratio in ratios)
