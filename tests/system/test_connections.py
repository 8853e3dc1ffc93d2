"""A node closes a connection that is not authenticated or not well formed, and carries on."""

import base64
import re
import socket
import ssl
import struct
from contextlib import suppress

import pytest

from harness import linux
from harness.checks import PATIENCE_SECONDS, wait_until
from harness.cluster import Cluster
from harness.files import KIB, content, write_synced

HEADER = struct.Struct(">4sBBHQII")
KIND_HELLO, KIND_REPORT = 1, 18
# What comes before the raw bytes of an Ed25519 key in PKCS #8.
KEY_PREFIX = bytes.fromhex("302e020100300506032b657004220420")


def frame(kind, body=b"", magic=b"SHOL", version=1, body_size=None, bulk_size=0):
    call = 0 if kind == KIND_HELLO else 7
    return HEADER.pack(magic, version, 0, kind, call, body_size or len(body), bulk_size) + body


def hello(sender=0xc000000000000001, **options):
    return frame(KIND_HELLO, b"\x09" + struct.pack("<Q", sender), **options)


def tls_context(sandbox, ticket=None):
    def pem(label, field, prefix=b""):
        lines = re.findall(rf"^{field} = (.*)$", ticket.read_text(), re.MULTILINE)
        encoded = base64.encodebytes(prefix + b"".join(map(base64.b64decode, lines))).decode()
        return f"-----BEGIN {label}-----\n{encoded}-----END {label}-----\n"

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if ticket:
        path = sandbox.path / "client.pem"
        path.write_text(pem("CERTIFICATE", "certificate") + pem("PRIVATE KEY", "key", KEY_PREFIX))
        context.load_cert_chain(path)
    return context


def is_answered(address, context, data):
    """True when the node answers a request that follows the data, and false when it hangs up."""
    plain = socket.create_connection(address, PATIENCE_SECONDS)
    with suppress(ConnectionError, ssl.SSLError), context.wrap_socket(plain) if context else plain as sender:
        with sender.makefile("rb") as stream:
            sender.sendall(data + frame(KIND_REPORT))
            while len(header := stream.read(HEADER.size)) == HEADER.size:
                magic, _, _, kind, _, body_size, bulk_size = HEADER.unpack(header)
                if (magic, kind) == (b"SHOL", KIND_REPORT):
                    return True
                stream.read(body_size + bulk_size)
    return False


@pytest.fixture
def cluster(sandbox):
    """One node, which afterwards still runs and holds what it held."""
    cluster = Cluster(sandbox, size=1).up()
    write_synced(cluster.mnt / "kept", b"kept")
    yield cluster
    assert linux.is_running(cluster.nodes[0].pid)
    assert (cluster.mount() / "kept").read_bytes() == b"kept"


@pytest.fixture
def address(cluster):
    host, port = cluster.status()["nodes"][0]["address"].split(":")
    assert host == "127.0.0.1"
    return host, int(port)


def test_only_tls_1_3_with_a_ticket_of_this_cluster_is_answered(sandbox, cluster, address):
    assert not is_answered(address, None, hello())
    assert not is_answered(address, None, content("noise", 64 * KIB))
    assert not is_answered(address, tls_context(sandbox), hello())
    foreign = Cluster(sandbox, "other", size=1).assemble().ticket
    assert not is_answered(address, tls_context(sandbox, foreign), hello())

    context = tls_context(sandbox, cluster.ticket)
    assert is_answered(address, context, hello())
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    assert not is_answered(address, context, hello())


def test_a_malformed_or_oversized_message_closes_the_connection(sandbox, cluster, address):
    context = tls_context(sandbox, cluster.ticket)
    faults = {"no hello": b"",
              "a node's id without its certificate": hello(sender=5),
              "another protocol": hello(magic=b"HTTP"),
              "a body that does not parse": hello() + frame(KIND_REPORT, b"\xff" * 20),
              "an oversized body": hello() + frame(KIND_REPORT, body_size=0xffffffff),
              "an oversized bulk": hello() + frame(KIND_REPORT, bulk_size=0xffffffff)}
    assert [fault for fault, data in faults.items() if is_answered(address, context, data)] == []
    assert is_answered(address, context, hello())


def test_a_peer_of_an_unknown_protocol_version_is_refused_by_name(sandbox, cluster, address):
    assert not is_answered(address, tls_context(sandbox, cluster.ticket), hello(version=99))
    log = cluster.nodes[0].path / "log"
    wait_until(lambda: "version 99" in log.read_text(), "the log names the version")
