"""An application that writes and syncs without pause, and knows what it was promised."""

import os
import time

from .checks import assert_same_bytes
from .files import KIB, content, write_synced
from .sandbox import shared_number


def numbered_file(root, number):
    """Several folders, so that every partition is used; both small files and ones with blocks."""
    return root / f"folder{number % 16}" / f"file{number}", content(number, (3 * KIB, 70 * KIB)[number % 2])


class Load:
    def __init__(self, sandbox, root):
        self.sandbox, self.root = sandbox, root
        self.synced, self.stopping = shared_number(), shared_number()
        self.longest_stall_ms = shared_number()

    def start(self):
        """After a crash, it goes on from the first file that was not synced."""
        self.worker = self.sandbox.fork(self.write_files)
        return self

    def write_files(self):
        while not self.stopping.value:
            began = time.monotonic()
            path, data = numbered_file(self.root, self.synced.value)
            path.parent.mkdir(exist_ok=True)
            write_synced(path.with_suffix(".new"), data)
            os.rename(path.with_suffix(".new"), path)
            with open(path, "rb") as file:
                os.fsync(file.fileno())
            took_ms = int(1000 * (time.monotonic() - began))
            self.longest_stall_ms.value = max(self.longest_stall_ms.value, took_ms)
            self.synced.value += 1

    def wait_for_more(self, count=32):
        self.worker.wait_for_more(self.synced, count)

    def finish(self):
        """Fails if the application has met any error."""
        self.stopping.value = 1
        self.worker.result()

    def verify(self, root):
        for number in range(self.synced.value):
            path, data = numbered_file(root, number)
            assert_same_bytes(path.read_bytes(), data)
