"""Help, reports and exit statuses."""

import os
import re
import signal
import stat
from pathlib import Path

from harness import linux
from harness.checks import assert_refused, wait_until
from harness.cluster import Cluster, Node
from harness.files import GIB, MIB, content, write_synced

# Each command, with arguments of the right form.
LOCAL = {"up": ["folder"], "down": ["folder"], "init": ["folder"], "serve": ["folder"], "umount": ["folder"]}
REPORTING = {"status": [], "node list": [], "volume list": [], "config list": [], "ticket list": [],
             "scrub": []}
WITH_A_TICKET = REPORTING | {
    "join": ["folder"], "mount": ["main", "."], "wait": [], "volume create": ["name"],
    "volume set": ["name", "--copies", "2"], "volume remove": ["name", "--yes"], "config get": ["lease"],
    "config set": ["lease", "5s"], "ticket create": ["--role", "admin"],
    "node set": ["name", "--capacity", "1G"], "node drain": ["name"], "node remove": ["name"],
    "check": ["main"]}
COMMANDS = LOCAL | WITH_A_TICKET


def test_the_overview_lists_exactly_the_commands_tested_here(sandbox):
    overview = sandbox.shoal("--help").stdout
    assert set(re.findall(r"^  (?!shoal )([a-z]+(?: [a-z]+)?) ", overview, re.MULTILINE)) == set(COMMANDS)


def test_every_command_has_help_with_an_example(sandbox):
    for command in COMMANDS:
        result = sandbox.shoal(*command.split(), "--help")
        assert result.stderr == ""
        assert f"shoal {command}" in result.stdout.partition("Example")[2]
        assert command not in REPORTING or "--json" in result.stdout
        assert command not in WITH_A_TICKET or "--ticket" in result.stdout


def test_wrong_usage_ends_with_status_2_and_makes_nothing(sandbox):
    def assert_wrong_usage(line, word):
        assert_refused(sandbox.shoal(*line, check=False), word, status=2)

    assert_wrong_usage(["dance"], "dance")
    assert_wrong_usage(["volume", "dance"], "dance")
    for command, arguments in COMMANDS.items():
        assert_wrong_usage([*command.split(), *arguments, "--no-such-option"], "--no-such-option")
        assert_wrong_usage([*command.split(), *arguments, "one too many"], "--help")
        if arguments:
            assert_wrong_usage(command.split(), "--help")
    for line in ("up folder --nodes 0", "up folder --nodes many", "up folder --capacity 12parsecs",
                 "up folder --copies 0", "init folder --listen nonsense", "init folder --label nonsense",
                 "init folder --store tape", "mount main . --ticket t --write never",
                 "wait --ticket t --timeout soon", "ticket create --ticket t --role king"):
        assert_wrong_usage(line.split(), line.split()[-2].removeprefix("--"))
    assert os.listdir(sandbox.path) == []


def test_a_command_without_a_ticket_says_how_to_give_one(sandbox):
    for command, arguments in WITH_A_TICKET.items():
        line = [*command.split(), *arguments]
        assert_refused(sandbox.shoal(*line, check=False), "--ticket", status=2)
        assert_refused(sandbox.shoal(*line, "--ticket", "absent", check=False), "absent")
    assert os.listdir(sandbox.path) == []


def test_the_ticket_may_be_anywhere_on_the_line_or_in_the_environment(sandbox, cluster):
    answers = [sandbox.shoal("--ticket", cluster.ticket, "config", "get", "lease"),
               sandbox.shoal("config", f"--ticket={cluster.ticket}", "get", "lease"),
               sandbox.shoal("config", "get", "lease", env={"SHOAL_TICKET": str(cluster.ticket)})]
    assert [answer.stdout for answer in answers] == ["10s\n"] * 3


def test_status_describes_the_nodes_and_volumes_as_json(sandbox):
    cluster = Cluster(sandbox).assemble("--capacity", "2GiB", "--label", "rack=\"one\" ü")
    cluster.shoal("volume", "create", "main")
    cluster.wait()
    status = cluster.report("status")
    assert status["health"] == "ok"
    assert sorted(node["name"] for node in status["nodes"]) == ["node1", "node2", "node3"]
    assert len({node["id"] for node in status["nodes"]}) == 3
    for node in status["nodes"]:
        assert (node["state"], node["capacity_bytes"]) == ("up", 2 * GIB)
        assert node["address"].startswith("127.0.0.1:") and node["labels"] == {"rack": '"one" ü'}
    assert [(volume["name"], volume["mode"], volume["copies"]) for volume in status["volumes"]] == [
        ("main", "strict", 3)]
    for command in REPORTING:
        assert cluster.report(*command.split())


def test_status_and_wait_tell_when_copies_are_missing(cluster):
    def wait_for_health(health):
        wait_until(lambda: cluster.status()["health"] == health, f"the health is {health}")

    cluster.nodes[2].kill()
    wait_for_health("degraded")
    assert cluster.status_of(cluster.nodes[2])["state"] in ("suspect", "down")
    assert_refused(cluster.shoal("wait", "--timeout", "500ms", check=False), "node3")
    cluster.nodes[1].kill()
    wait_for_health("unavailable")
    for node in cluster.nodes[1:]:
        node.start()
    cluster.wait()
    assert cluster.status()["health"] == "ok"


def test_settings_are_checked_and_outlast_a_restart(cluster):
    assert cluster.report("config", "list").items() >= {"home-lease": "1s", "lease": "10s"}.items()
    cluster.configure(lease="4500ms")
    assert_refused(cluster.shoal("config", "set", "lease", "soon", check=False), "soon", status=2)
    assert_refused(cluster.shoal("config", "get", "colour", check=False), "colour", status=2)
    cluster.down()
    cluster.up()
    assert cluster.shoal("config", "get", "lease").stdout == "4500ms\n"


def test_volumes_are_made_kept_apart_and_removed(cluster):
    def names():
        return sorted(volume["name"] for volume in cluster.report("volume", "list")["volumes"])

    cluster.shoal("volume", "create", "second", "--copies", "2", "--block-size", "1M")
    assert_refused(cluster.shoal("volume", "create", "second", check=False), "second")
    assert names() == ["main", "second"]
    second = cluster.mount(volume="second")
    write_synced(second / "file", content("second", 6 * MIB))
    assert os.listdir(cluster.mnt) == []
    second.unmount()
    cluster.wait()
    assert 12 * MIB <= sum(cluster.used_bytes()) < 13 * MIB

    assert cluster.shoal("volume", "remove", "second", check=False).returncode != 0
    assert names() == ["main", "second"]
    cluster.shoal("volume", "remove", "second", "--yes")
    assert names() == ["main"]
    wait_until(lambda: sum(cluster.used_bytes()) < MIB, "its space has come back")
    assert_refused(cluster.shoal("mount", "second", second.path, check=False), "second")


def test_a_new_ticket_works_with_any_one_of_its_nodes_gone(sandbox, cluster):
    (sandbox.path / "new").write_text(cluster.shoal("ticket", "create", "--role", "admin").stdout)
    for node in cluster.nodes:
        node.kill()
        assert sandbox.shoal("config", "get", "lease", "--ticket", "new").stdout == "10s\n"
        node.start()


def test_a_new_node_keeps_its_secrets_to_its_owner_and_listens_on_loopback(sandbox):
    sandbox.shoal("init", "node")
    sandbox.shoal("serve", "node", "--daemon")
    files = filter(Path.is_file, (sandbox.path / "node").rglob("*"))
    assert {path.name: stat.S_IMODE(path.stat().st_mode) for path in files
            if b"\nkey = " in path.read_bytes()} == {"ticket": 0o600, "credentials": 0o600}
    listening = sandbox.run("ss", "--listening", "--tcp", "--udp", "--numeric", "--processes").stdout
    ours = f"pid={Node(sandbox, sandbox.path / 'node').pid},"
    assert {line.split()[4].split(":")[0] for line in listening.splitlines() if ours in line} == {"127.0.0.1"}


def test_clusters_run_side_by_side_and_up_and_down_can_be_repeated(sandbox):
    single, triple = Cluster(sandbox, "one node", size=1).up(), Cluster(sandbox, "three, über").up()
    for cluster in single, triple:
        (cluster.mnt / "name").write_text(cluster.path.name)
    pids = [node.pid for node in triple.nodes]
    triple.up()
    assert [node.pid for node in triple.nodes] == pids
    triple.down()
    triple.down()
    assert (single.mnt / "name").read_text() == "one node"
    single.down()
    wait_until(lambda: not sandbox.processes(), "every process has ended")


def test_up_mends_a_cluster_whose_mount_and_one_node_were_killed(sandbox, cluster):
    cluster.configure(lease="2s")
    write_synced(cluster.mnt / "file", b"kept")
    mount_pid, = sandbox.processes().keys() - {node.pid for node in cluster.nodes}
    os.kill(mount_pid, signal.SIGKILL)
    wait_until(lambda: not linux.is_running(mount_pid), "the mount's process has ended")
    cluster.nodes[0].kill()
    cluster.up()
    assert (cluster.mnt / "file").read_bytes() == b"kept"
    assert linux.is_running(cluster.nodes[0].pid)


def test_a_mount_that_is_told_to_stop_saves_its_changes_first(cluster, mount):
    (mount / "file").write_text("not synced")
    mount.stop()
    assert mount.process.wait() == 0 and not linux.is_mounted(mount.path)
    assert (cluster.mnt / "file").read_text() == "not synced"
