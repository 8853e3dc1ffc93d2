"""Processes that remember almost nothing about where groups are."""

from harness.cluster import Cluster
from harness.load import Load


def test_a_tiny_map_cache_costs_no_error_when_a_node_dies(sandbox):
    cluster = Cluster(sandbox, size=5).up()
    cluster.configure(**{"map-cache": "4", "gossip-period": "100ms"})
    load = Load(sandbox, cluster.mount().path).start()
    load.wait_for_more()
    cluster.nodes[1].kill()
    load.wait_for_more()
    load.finish()
    load.verify(cluster.mount().path)
