"""Joining through any node, and by looking on a local network, which is always one of our own namespaces."""

import re
import socket
import struct
from contextlib import contextmanager

import pytest

from harness import linux
from harness.checks import PATIENCE_SECONDS, wait_until
from harness.cluster import Cluster, Node
from harness.sandbox import SHOAL
from test_three_machines import HOSTS, make_network

CLONE_NEWNET = 0x40000000
DISCOVERY_PORT = 7400
PACKET = struct.Struct("!6sIQH")


def shoal_on(sandbox, host, *arguments, **options):
    return sandbox.run("nsenter", f"--net=/run/netns/{host}", SHOAL, *arguments, **options)


@contextmanager
def listening_on(host):
    """A socket in the host's namespace that gets every question."""
    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{host}") as away:
        linux.checked(linux.libc.setns(away.fileno(), CLONE_NEWNET))
        try:
            listener = socket.socket(type=socket.SOCK_DGRAM)
        finally:
            linux.checked(linux.libc.setns(home.fileno(), CLONE_NEWNET))
    with listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", DISCOVERY_PORT))
        yield listener


def stale_ticket(sandbox, folder, dead_address):
    ticket = sandbox.path / f"{folder}-ticket"
    text = (sandbox.path / folder / "ticket").read_text()
    ticket.write_text(re.sub(r"(?m)^address = .*$", f"address = {dead_address}", text))
    return ticket


@pytest.fixture
def network(sandbox):
    make_network(sandbox)


@pytest.mark.parametrize("listen", [f"{HOSTS[0]}:7401", "0.0.0.0:7401"])
def test_a_join_whose_addresses_are_dead_finds_its_own_cluster_nearby(sandbox, network, listen):
    for folder, address in ("ours", listen), ("theirs", f"{HOSTS[0]}:7402"):
        shoal_on(sandbox, HOSTS[0], "init", folder, "--listen", address, "--name", folder)
        shoal_on(sandbox, HOSTS[0], "serve", folder, "--daemon")
    ticket = stale_ticket(sandbox, "ours", f"{HOSTS[2]}:7400")
    shoal_on(sandbox, HOSTS[1], "join", "newcomer", "--ticket", ticket, "--listen", f"{HOSTS[1]}:7400",
             "--name", "newcomer")
    for folder in "ours", "theirs":
        status = shoal_on(sandbox, HOSTS[1], "status", "--json", "--ticket", f"{folder}/ticket", check=False)
        assert f'"{folder}"' in status.stdout and ('"newcomer"' in status.stdout) == (folder == "ours")


def test_loopback_neither_asks_nor_answers(sandbox, network):
    shoal_on(sandbox, HOSTS[0], "init", "local")
    shoal_on(sandbox, HOSTS[0], "serve", "local", "--daemon")
    join = "join", "newcomer", "--ticket"
    with listening_on(HOSTS[0]) as listener:
        listener.setblocking(False)
        ticket = stale_ticket(sandbox, "local", "127.0.0.1:1")
        for own in [], ["--listen", "localhost:0"]:
            assert shoal_on(sandbox, HOSTS[0], *join, ticket, *own, check=False).returncode == 1
        with pytest.raises(BlockingIOError):
            listener.recv(100)

        refusal = shoal_on(sandbox, HOSTS[0], *join, ticket, "--listen", f"{HOSTS[0]}:0", check=False)
        assert refusal.returncode == 1 and "none answers on the local network" in refusal.stderr
        assert PACKET.unpack(listener.recv(100))[:2] == (b"shoal?", 1)


def test_an_answer_of_an_unknown_version_is_refused_by_name(sandbox, network):
    def answer_in_a_later_version():
        question, seeker = listener.recvfrom(100)
        for answer in b"", question, PACKET.pack(b"shoal!", 99, PACKET.unpack(question)[2], 7400):
            listener.sendto(answer, seeker)

    shoal_on(sandbox, HOSTS[0], "init", "stopped", "--listen", f"{HOSTS[0]}:7400")
    with listening_on(HOSTS[0]) as listener:
        node = sandbox.fork(answer_in_a_later_version)
        refusal = shoal_on(sandbox, HOSTS[1], "join", "newcomer", "--ticket", "stopped/ticket", check=False)
        node.result(PATIENCE_SECONDS)
    assert refusal.returncode == 1 and "version 99" in refusal.stderr
    assert not (sandbox.path / "newcomer").exists()


def test_any_node_introduces_a_newcomer_and_one_that_was_paused_hears_of_it(sandbox):
    cluster = Cluster(sandbox).assemble()
    cluster.wait()
    introducer = cluster.status_of(cluster.nodes[2])["address"]
    (sandbox.path / "last").write_text(
        re.sub(r"(?m)^address = .*$", f"address = {introducer}", cluster.ticket.read_text()))
    cluster.nodes[0].pause()
    newcomer = Node(sandbox, cluster.path / "newcomer")
    joined = sandbox.shoal("join", newcomer.path, "--ticket", "last")
    address = re.search(r"127\.0\.0\.1:\d+", joined.stdout).group()
    newcomer.start()
    cluster.nodes[0].resume()
    wait_until(lambda: address in cluster.ticket.read_text(), "the first node has the newcomer in its ticket")
    cluster.wait()
