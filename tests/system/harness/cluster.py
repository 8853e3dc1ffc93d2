"""Nodes and mounts as processes that a test can kill, pause and start again."""

import json
import os
import signal

from . import linux
from .checks import PATIENCE_SECONDS, wait_until
from .sandbox import SHOAL


class Process:
    def end(self, signal_number):
        pid = self.pid
        os.kill(pid, signal_number)
        wait_until(lambda: not linux.is_running(pid), f"the process of {self.path.name} has ended")

    def kill(self):
        self.end(signal.SIGKILL)

    def stop(self):
        self.end(signal.SIGTERM)

    def pause(self):
        os.kill(self.pid, signal.SIGSTOP)
        wait_until(lambda: linux.is_paused(self.pid), f"the process of {self.path.name} has paused")

    def resume(self):
        os.kill(self.pid, signal.SIGCONT)


class Node(Process):
    def __init__(self, sandbox, path):
        self.sandbox, self.path = sandbox, path

    @property
    def pid(self):
        return int((self.path / "pid").read_text())

    def start(self, **options):
        return self.sandbox.shoal("serve", self.path, "--daemon", **options)


class Mount(Process):
    """A mount that stays in the foreground, so that its process is ours. `mount / name` is a path in it."""

    def __init__(self, cluster, name, options, volume, env):
        self.sandbox, self.env = cluster.sandbox, env
        self.path = self.sandbox.folder(name)
        self.command = [SHOAL, "mount", volume, self.path, "--foreground", "--ticket", cluster.ticket]
        self.command += options
        self.start()

    def __truediv__(self, name):
        return self.path / name

    @property
    def pid(self):
        return self.process.pid

    def start(self):
        self.process = self.sandbox.start(self.path.name, *self.command, env=self.env)
        wait_until(lambda: linux.is_mounted(self.path) or self.process.poll() is not None, "it is mounted")
        assert self.process.poll() is None, f"mount {self.path.name} ended with {self.process.returncode}"

    def kill(self):
        super().kill()
        linux.detach(self.path)

    def unmount(self):
        self.sandbox.shoal("umount", self.path)
        assert self.process.wait(PATIENCE_SECONDS) == 0
        assert not linux.is_mounted(self.path)

    def remount(self):
        """Afterwards nothing is cached, so what is read comes from the nodes."""
        self.unmount()
        self.start()


class Cluster:
    def __init__(self, sandbox, name="cluster", size=3):
        self.sandbox, self.path = sandbox, sandbox.path / name
        self.ticket, self.mnt = self.path / "ticket", self.path / "mnt"
        self.nodes = [Node(sandbox, self.path / f"node{number + 1}") for number in range(size)]
        self.mount_count = 0

    def up(self, *options):
        self.sandbox.shoal("up", self.path, "--nodes", len(self.nodes), *options)
        return self

    def down(self):
        self.sandbox.shoal("down", self.path)

    def assemble(self, *node_options):
        """The same nodes as `up` makes, by init, join and serve; without a volume."""
        self.path.mkdir()
        self.ticket = self.nodes[0].path / "ticket"
        for node in self.nodes:
            command = ["init"] if node is self.nodes[0] else ["join", "--ticket", self.ticket]
            self.sandbox.shoal(*command, node.path, "--listen", "127.0.0.1:0", "--name", node.path.name,
                               *node_options)
            node.start()
        return self

    def shoal(self, *arguments, **options):
        return self.sandbox.shoal(*arguments, "--ticket", self.ticket, **options)

    def report(self, *arguments):
        return json.loads(self.shoal(*arguments, "--json").stdout)

    def status(self):
        return self.report("status")

    def status_of(self, node):
        return next(entry for entry in self.status()["nodes"] if entry["name"] == node.path.name)

    def used_bytes(self):
        return [entry["used_bytes"] for entry in self.status()["nodes"]]

    def wait(self):
        self.shoal("wait", "--timeout", f"{PATIENCE_SECONDS}s")

    def configure(self, **settings):
        """Do this before making the mounts that are to heed it at once."""
        for key, value in settings.items():
            self.shoal("config", "set", key, value)

    def mount(self, *options, volume="main", env=None):
        self.mount_count += 1
        return Mount(self, f"{self.path.name}-mount{self.mount_count}", options, volume, env)

    def mounts(self, count):
        """As on separate machines: each asks another node first."""
        addresses = [node["address"] for node in sorted(self.status()["nodes"], key=lambda n: n["name"])]
        return [self.mount("--via", addresses[number % len(addresses)]) for number in range(count)]
