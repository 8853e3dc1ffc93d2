"""Clusters whose nodes are added one by one, each with options of its own."""

from .cluster import Cluster, Node


class GrowingCluster(Cluster):
    def __init__(self, sandbox):
        super().__init__(sandbox, size=0)
        self.path.mkdir()
        self.ticket = self.path / "node1" / "ticket"

    def add_node(self, *options):
        node = Node(self.sandbox, self.path / f"node{len(self.nodes) + 1}")
        command = ["join", "--ticket", self.ticket] if self.nodes else ["init"]
        self.sandbox.shoal(*command, node.path, "--listen", "127.0.0.1:0", "--name", node.path.name, *options)
        node.start()
        self.nodes.append(node)
        return node

    def hasten(self):
        """A node that is down is then repaired around in a few seconds."""
        self.configure(**{"gossip-period": "100ms", "repair-after": "1s", "anti-entropy-period": "500ms"})

    def used_by_name(self):
        return {entry["name"]: entry["used_bytes"] for entry in self.status()["nodes"]}


def cluster_of(sandbox, capacities, *volume_options):
    cluster = GrowingCluster(sandbox)
    for capacity in capacities:
        cluster.add_node("--capacity", capacity)
    cluster.hasten()
    cluster.shoal("volume", "create", "main", *volume_options)
    return cluster
