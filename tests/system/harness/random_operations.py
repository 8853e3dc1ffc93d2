"""Applies the same seeded operations to a local folder and to a mount, and compares every outcome."""

import errno
import hashlib
import mmap
import os
import random
import stat
import struct
from collections import Counter, deque
from pathlib import Path

from . import linux
from .files import KIB, MIB, digest, snapshot, walk
from .sandbox import ALICE, BOB, CAROL, ROOT, TEAM, acting_as

NAMES = [os.fsdecode(name) for name in (
    b"a", b"b", b"c", b"d", b"A", b"...", b" ", b"-rf", b"line\nbreak", b"\xff\xfe", b"\x01", b"back\\slash",
    b"%s%n", "é".encode(), "e\u0301".encode(), b"n" * 255, b"n" * 256)]
XATTRS = ["user.a", "user.b", os.fsdecode(b"user.\xff"), "trusted.a"]
ACLS = ["system.posix_acl_access", "system.posix_acl_default"]
MODES = [0o777, 0o777, 0o755, 0o775, 0o666, 0o644, 0o700, 0o600, 0o444, 0o070, 0o1777, 0o2777, 0o4777, 0o6775]
OPEN_FLAGS = [os.O_CREAT] * 6 + [os.O_EXCL, os.O_TRUNC, os.O_APPEND, os.O_NOFOLLOW, os.O_SYNC]
FALLOCATE_MODES = [0, linux.FALLOC_KEEP_SIZE, linux.FALLOC_PUNCH_HOLE | linux.FALLOC_KEEP_SIZE,
                   linux.FALLOC_ZERO_RANGE, linux.FALLOC_ZERO_RANGE | linux.FALLOC_KEEP_SIZE]
CHANGE_NAMES = {"open", "mkdir", "mknod", "symlink", "link", "rename", "unlink", "rmdir"}
# Root takes a turn among the users, to give files away and to clear what nobody else may.
ORDINARY_USERS = [ALICE] * 5 + [BOB, CAROL, ROOT]
SLOTS = 6
# Times set on purpose are before this. Any later one came from a clock, and the two sides' differ.
SET_TIMES_END_NS = 10 ** 18


def attributes(status):
    return {"mode": stat.filemode(status.st_mode), "links": status.st_nlink, "uid": status.st_uid,
            "gid": status.st_gid, "device": status.st_rdev,
            "size": None if stat.S_ISDIR(status.st_mode) else status.st_size,
            "modified": status.st_mtime_ns if status.st_mtime_ns < SET_TIMES_END_NS else "lately"}


def describe(path):
    found = attributes(path.lstat())
    found["xattrs"] = {name: os.getxattr(path, name, follow_symlinks=False)
                       for name in os.listxattr(path, follow_symlinks=False)}
    if path.is_symlink():
        found["target"] = os.readlink(path)
    elif path.is_file():
        found["content"] = digest(path)
    return found


def summary(data):
    return len(data), hashlib.sha1(data).hexdigest()


class Side:
    """One of the two file systems. Each `do_` method is an operation, and returns what is compared."""

    def __init__(self, root):
        self.root, self.files = root, {}

    def do_open(self, slot, path, flags, mode):
        fd = os.open(self.root / path, flags, mode)
        if slot in self.files:
            self.do_close(slot)
        self.files[slot] = fd

    def do_close(self, slot):
        os.close(self.files.pop(slot))

    def do_write(self, slot, size, seed):
        return os.write(self.files[slot], random.Random(seed).randbytes(size))

    def do_pwrite(self, slot, offset, size, seed):
        return os.pwrite(self.files[slot], random.Random(seed).randbytes(size), offset)

    def do_pread(self, slot, offset, size):
        return summary(os.pread(self.files[slot], size, offset))

    def do_map(self, slot, offset, size, seed):
        with mmap.mmap(self.files[slot], 0) as mapping:
            before = mapping[offset:offset + size]
            mapping[offset:offset + size] = random.Random(seed).randbytes(len(before))
            mapping.flush()
        # When a mapped write shows in the file's time is left open, so settle it.
        os.seteuid(0)
        os.utime(self.files[slot])
        return summary(before)

    def do_ftruncate(self, slot, size):
        os.ftruncate(self.files[slot], size)

    def do_fallocate(self, slot, mode, offset, size):
        linux.fallocate(self.files[slot], mode, offset, size)

    def do_fsync(self, slot):
        os.fsync(self.files[slot])

    def do_fstat(self, slot):
        return attributes(os.fstat(self.files[slot]))

    def do_truncate(self, path, size):
        os.truncate(self.root / path, size)

    def do_mkdir(self, path, mode):
        os.mkdir(self.root / path, mode)

    def do_mknod(self, path, mode, device):
        os.mknod(self.root / path, mode, device)

    def do_symlink(self, path, target):
        os.symlink(target, self.root / path)

    def do_link(self, old, new):
        os.link(self.root / old, self.root / new, follow_symlinks=False)

    def do_rename(self, old, new, flags):
        linux.rename(self.root / old, self.root / new, flags)

    def do_unlink(self, path):
        os.unlink(self.root / path)

    def do_rmdir(self, path):
        os.rmdir(self.root / path)

    def do_chmod(self, path, mode):
        os.chmod(self.root / path, mode)

    def do_chown(self, path, uid, gid):
        os.chown(self.root / path, uid, gid, follow_symlinks=False)

    def do_utime(self, path, time_ns):
        times = {} if time_ns is None else {"ns": (time_ns, time_ns)}
        os.utime(self.root / path, follow_symlinks=False, **times)

    def do_lstat(self, path):
        return attributes(os.lstat(self.root / path))

    def do_access(self, path, mode):
        return os.access(self.root / path, mode, effective_ids=True)

    def do_readlink(self, path):
        return os.readlink(self.root / path)

    def do_list(self, path):
        with os.scandir(self.root / path) as entries:
            return sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries)

    def do_setxattr(self, path, name, value, flags):
        os.setxattr(self.root / path, name, value, flags)

    def do_getxattr(self, path, name):
        return os.getxattr(self.root / path, name)

    def do_listxattr(self, path):
        return sorted(os.listxattr(self.root / path))

    def do_removexattr(self, path, name):
        os.removexattr(self.root / path, name)

    def outcome(self, user, operation, arguments):
        try:
            with acting_as(user):
                return "done", getattr(self, "do_" + operation)(*arguments)
        except OSError as error:
            return errno.errorcode[error.errno], None
        except ValueError as error:
            return str(error), None


class Chooser:
    """Picks operations from the seed and from what the local side holds, so that most of them can succeed."""

    def __init__(self, seed, local):
        self.chance, self.local = random.Random(seed), local
        self.look()

    def look(self):
        self.kinds = {path.relative_to(self.local.root): stat.S_IFMT(path.lstat().st_mode)
                      for path in walk(self.local.root)}

    def pick(self, *options):
        return self.chance.choice(options)

    def fresh(self):
        folders = [path for path, kind in self.kinds.items() if kind == stat.S_IFDIR and len(path.parts) < 4]
        parents = self.kinds if self.chance.random() < 0.05 else folders
        return self.pick(Path(), *parents) / self.pick(*NAMES)

    def existing(self, wanted=None):
        paths = [path for path, kind in self.kinds.items() if wanted in (None, kind)]
        if wanted and self.chance.random() < 0.1:
            return self.existing()
        return self.pick(*paths) if paths and self.chance.random() < 0.95 else self.fresh()

    def either(self):
        return self.pick(self.fresh, self.existing)()

    def openable(self):
        """Never a pipe or a device, whose opening is not the file system's business."""
        while True:
            path = self.pick(self.fresh(), self.existing(stat.S_IFREG))
            there = self.local.root / path
            if not os.path.exists(there) or there.is_file() or there.is_dir():
                return path

    def size(self):
        """Around the page, the largest block kept with its inode, and the largest block of all."""
        near = self.pick(0, 0, 0, 4 * KIB, 4 * KIB, 32 * KIB, 32 * KIB, 200 * KIB)
        if self.chance.random() < 0.02:
            near = self.pick(MIB, 4 * MIB)
        return max(0, near + self.pick(-1, 0, 1, self.chance.randrange(4 * KIB)))

    def acl(self):
        anyone = 0xffffffff
        entries = [(0x01, 7, anyone), (0x02, self.pick(0, 4, 7), self.pick(ALICE, BOB, CAROL).uid),
                   (0x04, self.pick(0, 5, 7), anyone), (0x10, self.pick(5, 7), anyone),
                   (0x20, self.pick(0, 5, 7), anyone)]
        return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)

    def on_path(self):
        pick, existing, fresh = self.pick, self.existing, self.fresh
        access = pick(os.O_RDWR, os.O_RDWR, os.O_RDWR, os.O_WRONLY, os.O_RDONLY)
        crowded = len(self.kinds) > 60
        return [
            (8, "open", lambda: (self.chance.randrange(SLOTS), self.openable(),
                                 access | pick(*OPEN_FLAGS) | pick(*OPEN_FLAGS), pick(*MODES))),
            (2, "truncate", lambda: (existing(stat.S_IFREG), self.size())),
            (4, "mkdir", lambda: (fresh(), pick(*MODES))),
            (1, "mknod", lambda: (fresh(), pick(stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR) | 0o666,
                                  os.makedev(240, 1))),
            # A target is made of plain names, so that it stays inside the tree wherever the link is moved.
            (2, "symlink", lambda: (fresh(), pick(pick(*NAMES), str(existing())))),
            (3, "link", lambda: (existing(stat.S_IFREG), fresh())),
            (8, "rename", lambda: (existing(), self.either(),
                                   pick(0, 0, linux.RENAME_NOREPLACE, linux.RENAME_EXCHANGE))),
            (20 if crowded else 3, "unlink", lambda: (existing(),)),
            (10 if crowded else 2, "rmdir", lambda: (existing(stat.S_IFDIR),)),
            (4, "chmod", lambda: (existing(), pick(*MODES))),
            (2, "chown", lambda: (existing(), pick(-1, -1, ALICE.uid, BOB.uid), pick(-1, TEAM, CAROL.gid))),
            (4, "utime", lambda: (existing(), pick(None, *[self.chance.randrange(SET_TIMES_END_NS)] * 4))),
            (6, "lstat", lambda: (existing(),)),
            (1, "access", lambda: (existing(), pick(os.R_OK, os.W_OK, os.X_OK))),
            (1, "readlink", lambda: (existing(stat.S_IFLNK),)),
            (3, "list", lambda: (pick(Path(), existing(stat.S_IFDIR)),)),
            (3, "setxattr", lambda: (existing(), pick(*XATTRS), self.chance.randbytes(pick(0, 1, 200)),
                                     pick(0, 0, os.XATTR_CREATE, os.XATTR_REPLACE))),
            (2, "setxattr", lambda: (existing(), pick(*ACLS), self.acl(), 0)),
            (2, "getxattr", lambda: (existing(), pick(*XATTRS, *ACLS))),
            (1, "listxattr", lambda: (existing(),)),
            (2, "removexattr", lambda: (existing(), pick(*XATTRS, *ACLS))),
        ]

    def on_open_file(self):
        slot, seed = self.pick(*sorted(self.local.files)), self.chance.getrandbits(32)
        return [
            (1, "close", lambda: (slot,)),
            (4, "write", lambda: (slot, self.size(), seed)),
            (8, "pwrite", lambda: (slot, self.size(), self.size(), seed)),
            (8, "pread", lambda: (slot, self.size(), self.size())),
            (1, "map", lambda: (slot, self.size(), self.size(), seed)),
            (2, "ftruncate", lambda: (slot, self.size())),
            (3, "fallocate", lambda: (slot, self.pick(*FALLOCATE_MODES), self.size(), self.size())),
            (1, "fsync", lambda: (slot,)),
            (3, "fstat", lambda: (slot,)),
        ]

    def operation(self):
        options = self.on_path() + (self.on_open_file() if self.local.files else [])
        _, operation, arguments = self.chance.choices(options, [weight for weight, _, _ in options])[0]
        return operation, arguments()


def assert_same_trees(local, mounted):
    wanted, got = snapshot(local, describe), snapshot(mounted, describe)
    for path in sorted(wanted.keys() | got.keys()):
        assert got.get(path) == wanted.get(path), f"{path!r}: shoal {got.get(path)}, local {wanted.get(path)}"


def compare(local_root, mount, seed, steps, steps_per_mount=1000):
    """An odd seed runs as root and an even one as ordinary users. Returns how often each operation worked."""
    users = [ROOT] if seed % 2 else ORDINARY_USERS
    local, mounted = Side(local_root), Side(mount / local_root.name)
    for side in local, mounted:
        side.root.mkdir()
        side.root.chmod(0o777)
    chooser, history, succeeded = Chooser(seed, local), deque(maxlen=25), Counter()
    try:
        for step in range(1, steps + 1):
            user, (operation, arguments) = chooser.pick(*users), chooser.operation()
            wanted = local.outcome(user, operation, arguments)
            history.append(f"{step}: user {user.uid} {operation}{arguments!r:.300} -> {wanted!r:.300}")
            got = mounted.outcome(user, operation, arguments)
            assert got == wanted, f"shoal gave {got}, and the local folder {wanted}"
            succeeded[operation] += wanted[0] == "done"
            if wanted[0] == "done" and operation in CHANGE_NAMES:
                chooser.look()
            if step % steps_per_mount == 0 or step == steps:
                assert_same_trees(local.root, mounted.root)
                close_files(local, mounted)
                mount.remount()
                assert_same_trees(local.root, mounted.root)
    except BaseException:
        print(*history, f"Replay with SHOAL_SEED={seed}", sep="\n")
        raise
    finally:
        close_files(local, mounted)
    return succeeded


def close_files(*sides):
    for side in sides:
        for slot in list(side.files):
            side.do_close(slot)
