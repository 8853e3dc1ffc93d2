"""A temporary folder that owns every process and mount made for one test, and ends them all."""

import faulthandler
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections import namedtuple
from contextlib import contextmanager, suppress
from pathlib import Path

from . import linux
from .checks import PATIENCE_SECONDS, wait_until

REPOSITORY = Path(__file__).resolve().parents[3]
SHOAL = Path(os.environ.get("SHOAL", REPOSITORY / "build/shoal")).resolve()
LOG_LINES = 40

User = namedtuple("User", "uid gid groups")
ROOT = User(0, 0, [])
NOBODY = User(65534, 65534, [])
TEAM = 4100
ALICE, BOB, CAROL = User(4001, 4001, [TEAM]), User(4002, 4002, [TEAM]), User(4003, 4003, [])

forking = multiprocessing.get_context("fork")


def isolate():
    """Call once, before the first sandbox."""
    os.umask(0o022)
    # Being told to stop then cleans up as Ctrl-C does, rather than leave the daemons running.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        # A shell starts background jobs with SIGINT ignored, which the commands under test would inherit.
        signal.signal(signal.SIGINT, signal.default_int_handler)
    linux.enter_private_mount_namespace([REPOSITORY, SHOAL, Path(tempfile.gettempdir())])


def shared_number():
    """Its `value` is common to the test and to the workers forked later."""
    return forking.RawValue("q", 0)


@contextmanager
def acting_as(user):
    """Within this, the whole process has the user's rights to files."""
    os.setgroups(user.groups)
    os.setegid(user.gid)
    os.seteuid(user.uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups([])


class Worker:
    """A function that runs in a process of its own."""

    def __init__(self, function, arguments):
        self.name = function.__name__
        self.answers, sender = forking.Pipe(duplex=False)
        self.process = forking.Process(target=self.work, args=(function, arguments, sender))
        self.process.start()
        sender.close()

    @staticmethod
    def work(function, arguments, sender):
        try:
            sender.send((function(*arguments), None))
        except BaseException:
            sender.send((None, traceback.format_exc()))

    def is_done(self):
        return self.answers.poll()

    def result(self, seconds=None):
        assert self.answers.poll(seconds), f"{self.name} has not returned after {seconds} s"
        value, failure = self.answers.recv()
        assert failure is None, f"{self.name} failed:\n{failure}"
        return value

    def wait_until(self, condition, what):
        """Stops early, with the worker's own failure, if that has ended."""
        wait_until(lambda: condition() or self.is_done(), what)
        if not condition():
            self.result()
            raise AssertionError(f"{self.name} returned before {what}")

    def wait_for_more(self, number, more):
        goal = number.value + more
        self.wait_until(lambda: number.value >= goal, f"it had counted to {goal}")


class Sandbox:
    def __init__(self):
        self.path = Path(tempfile.mkdtemp(prefix="shoal-test-")).resolve()
        self.path.chmod(0o755)
        self.environment = {key: value for key, value in os.environ.items()
                            if key != "SHOAL_TICKET" and not key.startswith("GIT_")}
        # Daemons leave their parent and their session, but they keep this mark.
        self.environment.update(SHOAL_TEST_SANDBOX=str(self.path), LC_ALL="C")
        self.earlier_mounts = linux.mounts()
        self.children, self.workers = [], []
        self.watchdog, self.expired = None, False

    def folder(self, name):
        (self.path / name).mkdir(parents=True, exist_ok=True)
        return self.path / name

    def launch_options(self, env=None, user=None, **options):
        if user:
            options.update(user=user.uid, group=user.gid, extra_groups=user.groups)
        return {"cwd": self.path, "stdin": subprocess.DEVNULL, "env": self.environment | (env or {}),
                **options}

    def run(self, *command, check=True, **options):
        result = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                                errors="surrogateescape", **self.launch_options(**options))
        assert not check or result.returncode == 0, \
            f"{' '.join(result.args)} ended with {result.returncode}:\n{result.stdout[-2000:]}{result.stderr}"
        return result

    def shoal(self, *arguments, **options):
        return self.run(SHOAL, *arguments, **options)

    def start(self, name, *command, **options):
        """Runs the command in the background, with its output in NAME.log."""
        with open(self.path / f"{name}.log", "ab") as log:
            self.children.append(subprocess.Popen([str(word) for word in command], stdout=log, stderr=log,
                                                  **self.launch_options(**options)))
        return self.children[-1]

    def fork(self, function, *arguments):
        self.workers.append(Worker(function, arguments))
        return self.workers[-1]

    def processes(self):
        """The id of each program started from here, directly or not, with its arguments."""
        mark = os.fsencode(f"SHOAL_TEST_SANDBOX={self.path}")
        found = {}
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if mark in (process / "environ").read_bytes().split(b"\0"):
                    found[int(process.name)] = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
        return found

    def kill_everything(self):
        """Works on paused processes and hung mounts too. Returns the ids of those it killed."""
        for worker in self.workers:
            worker.process.kill()
        for child in self.children:
            child.kill()
        pids = list(self.processes())
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        for point, kind in reversed(linux.mounts()):
            if (point, kind) not in self.earlier_mounts:
                linux.detach(point, abort=kind.startswith("fuse"))
        return pids

    def crash(self):
        """Returns when all of it has ended."""
        while pids := self.kill_everything():
            wait_until(lambda: not any(map(linux.is_running, pids)), "the killed processes have ended")

    def limit_time(self, seconds):
        """A call that hangs in a mount heeds no signal, so the watchdog ends the mount instead."""
        def expire():
            self.expired = True
            os.seteuid(0)
            print(f"The test has run for {seconds} s; killing what it started.", file=sys.stderr, flush=True)
            faulthandler.dump_traceback()
            self.kill_everything()

        self.watchdog = threading.Timer(seconds, expire)
        self.watchdog.start()

    def logs(self):
        """The end of each log. It never enters a mount."""
        mounted = {point for point, _ in linux.mounts()}
        tails, folders = [], [self.path]
        while folders:
            for entry in sorted(os.scandir(folders.pop(0)), key=lambda entry: entry.name):
                path = Path(entry)
                if entry.is_dir(follow_symlinks=False):
                    folders += [] if path in mounted or entry.name == "store" else [path]
                elif entry.name.endswith("log") and not entry.name[0].isdigit():
                    lines = path.read_text(errors="replace").splitlines()[-LOG_LINES:]
                    tails += [f"--- {path.relative_to(self.path)}", *lines] if lines else []
        return "\n".join(tails)

    def close(self):
        if self.watchdog:
            self.watchdog.cancel()
            self.watchdog.join()
        self.crash()
        for child in self.children:
            child.wait(PATIENCE_SECONDS)
        for worker in self.workers:
            worker.process.join(PATIENCE_SECONDS)
        assert not any(point.is_relative_to(self.path) for point, _ in linux.mounts()), "a mount remains"
        shutil.rmtree(self.path)
