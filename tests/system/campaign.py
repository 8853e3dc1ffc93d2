"""Long runs that measure what CI has no time for. Run them as root, on a machine that is otherwise idle."""

import argparse
import os
import random
import sys
import time
import traceback
from pathlib import Path

from campaign_growth import grow_and_shrink
from harness import coherence, linux, random_operations
from harness.checks import assert_same_bytes, wait_until
from harness.cluster import Cluster
from harness.files import GIB, MIB, content, opened, snapshot
from harness.load import Load
from harness.sandbox import REPOSITORY, Sandbox, isolate

TIME_LIMIT_SECONDS = 3 * 3600
CAMPAIGNS = {}


def campaign(function):
    CAMPAIGNS[function.__name__.replace("_", "-")] = function
    return function


def scaled(count, scale):
    return max(1, round(count * scale))


def with_memory(what, count, unit, cluster, mount):
    """Counts from 0, and at each tenth of the way prints the rate and the resident memory."""
    marks, last_mark, last_time = {count * tenth // 10 for tenth in range(1, 11)}, 0, time.monotonic()
    for done in range(1, count + 1):
        yield done - 1
        if done in marks:
            rate = (done - last_mark) / (time.monotonic() - last_time)
            nodes = " ".join(f"{linux.resident_mib(node.pid):4.0f}" for node in cluster.nodes)
            print(f"{what} {done:>9,} {unit} at {rate:7,.0f}/s; resident MiB: "
                  f"mount {linux.resident_mib(mount.pid):4.0f}, nodes {nodes}")
            last_mark, last_time = done, time.monotonic()


@campaign
def failover(sandbox, scale):
    """writes resume within 3 s of kill -9 of any node"""
    cluster = Cluster(sandbox).up()
    load, stalls = Load(sandbox, cluster.mnt).start(), []
    for node in cluster.nodes * scaled(5, scale):
        load.wait_for_more(100)
        load.longest_stall_ms.value = 0
        node.kill()
        load.wait_for_more(100)
        stalls.append(load.longest_stall_ms.value)
        print(f"kill -9 of {node.path.name}: the slowest synced file took {stalls[-1]} ms")
        node.start()
        cluster.wait()
    load.finish()
    load.verify(cluster.mount().path)
    print(f"longest stall in {len(stalls)} kills: {max(stalls)} ms; {load.synced.value} files verified")
    assert max(stalls) <= 3000


@campaign
def large_file(sandbox, scale):
    """a 20 GiB file, with the memory of each process along the way; needs 60 GiB in $TMPDIR"""
    def piece(number):
        return b"%016d" % number + noise[number % MIB:][:MIB - 16]

    cluster = Cluster(sandbox).up()
    mount, count, noise = cluster.mount(), scaled(20 * GIB // MIB, scale), content("large", 2 * MIB)
    with opened(mount / "large") as fd:
        for number in with_memory("wrote", count, "MiB", cluster, mount):
            assert os.write(fd, piece(number)) == MIB
        os.fsync(fd)
    mount.remount()
    with opened(mount / "large", os.O_RDONLY) as fd:
        for number in with_memory("read", count, "MiB", cluster, mount):
            assert_same_bytes(os.read(fd, MIB), piece(number))
        assert os.read(fd, 1) == b""
    began = time.monotonic()
    (mount / "large").unlink()
    wait_until(lambda: max(cluster.used_bytes()) < MIB, "the space has come back", 600)
    print(f"its space came back {time.monotonic() - began:.1f} s after the unlink")


@campaign
def large_directory(sandbox, scale):
    """200,000 entries in one directory, with the memory of each process along the way"""
    cluster = Cluster(sandbox).up()
    mount, count = cluster.mount(), scaled(200_000, scale)
    folder = mount / "folder"
    folder.mkdir()
    for number in with_memory("created", count, "entries", cluster, mount):
        os.mknod(folder / f"entry{number}")
    mount.remount()
    with os.scandir(folder) as entries:
        names = {next(entries).name for _ in with_memory("listed", count, "entries", cluster, mount)}
        assert next(entries, None) is None
    assert names == {f"entry{number}" for number in range(count)}
    for number in with_memory("removed", count, "entries", cluster, mount):
        os.unlink(folder / f"entry{number}")
    folder.rmdir()


@campaign
def idle_node(sandbox, scale):
    """an idle node stays under 50 MiB"""
    def measure(when):
        time.sleep(60 * scale)
        sizes = [linux.resident_mib(node.pid) for node in cluster.nodes]
        print(f"resident MiB after {60 * scale:.0f} s idle, {when}:", *(f"{size:.1f}" for size in sizes))
        return max(sizes)

    cluster = Cluster(sandbox).up()
    largest = measure("new")
    sandbox.run("cp", "-r", "/usr/include/linux", cluster.mnt)
    assert max(largest, measure("holding /usr/include/linux")) < 50


@campaign
def million_files(sandbox, scale):
    """a mount that walks a million files stays under 400 MiB"""
    cluster = Cluster(sandbox).up()
    mount, count = cluster.mount(), scaled(1_000_000, scale)
    for number in with_memory("created", count, "files", cluster, mount):
        if number % 1000 == 0:
            (folder := mount / f"folder{number // 1000}").mkdir()
        (folder / f"file{number}").write_bytes(b"%08d" % number)
    mount.remount()
    files = (entry for folder in mount.path.iterdir() for entry in os.scandir(folder))
    for _ in with_memory("walked", count, "files", cluster, mount):
        assert next(files).stat().st_size == 8
    assert next(files, None) is None
    peak = linux.resident_mib(mount.pid, "VmHWM")
    print(f"the walking mount's peak: {peak:.0f} MiB")
    assert peak < 400


@campaign
def build_in_the_mount(sandbox, scale):
    """copy /usr/include in, build a clone of shoal there, kill -9 a node, compare, restart, compare"""
    cluster = Cluster(sandbox).up()
    headers, clone = Path("/usr/include" if scale >= 1 else "/usr/include/linux"), cluster.mnt / "shoal"
    began = time.monotonic()
    sandbox.run("cp", "-a", headers, cluster.mnt / "include")
    sandbox.run("git", "clone", "--no-local", REPOSITORY, clone)
    print(f"copied {headers} and cloned in {time.monotonic() - began:.1f} s")

    began = time.monotonic()
    build = sandbox.start("make", "make", "-C", clone, env={"MAKEFLAGS": ""})
    wait_until(lambda: len(list(clone.glob("build/CMakeFiles/core.dir/src/*/*.o"))) >= 20
               or build.poll() is not None, "the build is under way", 600)
    assert build.poll() is None, "the build ended before a node was killed"
    victim = random.choice(cluster.nodes)
    victim.kill()
    assert build.wait() == 0
    print(f"built in {time.monotonic() - began:.1f} s, with {victim.path.name} killed on the way")

    sandbox.run(clone / "build/shoal", "--help")
    sandbox.run("git", "-C", clone, "fsck", "--full")
    assert sandbox.run("git", "-C", clone, "status", "--porcelain").stdout == ""
    wanted = snapshot(headers), snapshot(clone)
    assert snapshot(cluster.mnt / "include") == wanted[0]
    cluster.down()
    cluster.up()
    assert (snapshot(cluster.mnt / "include"), snapshot(clone)) == wanted
    print(f"{sum(map(len, wanted)):,} entries compare equal after down and up")


@campaign
def coherence_rounds(sandbox, scale):
    """10,000 rounds of each kind of change on one mount, seen by the next call on another"""
    a, b = Cluster(sandbox).up().mounts(2)
    rounds = scaled(10_000, scale)
    for change in coherence.CHANGES:
        (a / change.__name__).mkdir()
        began = time.monotonic()
        change(a / change.__name__, b / change.__name__, rounds)
        print(f"{change.__name__}: {rounds:,} rounds in {time.monotonic() - began:.1f} s, none stale")


@campaign
def random_seeds(sandbox, scale):
    """random operations against a local folder, with 40 new seeds or with $SHOAL_SEED"""
    mount = Cluster(sandbox).up().mount()
    chosen = os.environ.get("SHOAL_SEED")
    for seed in [int(chosen)] if chosen else random.sample(range(10 ** 9), scaled(40, scale)):
        succeeded = random_operations.compare(sandbox.path / f"seed{seed}", mount, seed, steps=5000)
        print(f"seed {seed}: 5,000 operations agree, of which {succeeded.total():,} succeeded")


@campaign
def growth(sandbox, scale):
    """grows from 1 to 8 unequal nodes under load, drains two and loses one; of a fixed size"""
    grow_and_shrink(sandbox)


def run(name, scale):
    print(f"== {name}: {CAMPAIGNS[name].__doc__}" + (f" (at scale {scale})" if scale != 1 else ""))
    sandbox = Sandbox()
    try:
        sandbox.limit_time(TIME_LIMIT_SECONDS)
        CAMPAIGNS[name](sandbox, scale)
        return True
    except Exception:
        print(traceback.format_exc(), sandbox.logs(), f"{name} failed", sep="\n")
        return False
    finally:
        sandbox.close()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="\n".join(f"{name:20}{function.__doc__}" for name, function in CAMPAIGNS.items()))
    parser.add_argument("names", nargs="*", metavar="NAME", help="the campaigns to run; by default all")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the sizes, for a trial")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CAMPAIGNS):
        parser.error(f"no campaign is named {min(unknown)}; there are {', '.join(CAMPAIGNS)}")
    if os.geteuid() != 0:
        parser.error("the campaigns need root")
    sys.stdout.reconfigure(line_buffering=True)
    isolate()
    passed = [run(name, arguments.scale) for name in arguments.names or CAMPAIGNS]
    print(f"{passed.count(True)} passed, {passed.count(False)} failed")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
