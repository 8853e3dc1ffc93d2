"""Root's mount lets every user in, by their permissions."""

import errno
import os
import shutil
import stat

from harness import linux
from harness.checks import fails_with
from harness.sandbox import ALICE, BOB, CAROL, NOBODY, SHOAL, TEAM, acting_as


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def make_folder(path, mode):
    path.mkdir()
    path.chmod(mode)
    return path


def test_the_mode_decides_who_reads_writes_and_changes_it(cluster):
    path = make_folder(cluster.mnt / "open", 0o777) / "file"
    with acting_as(ALICE):
        path.write_text("for the team")
        os.chown(path, -1, TEAM)
        path.chmod(0o640)
        with fails_with(errno.EPERM):
            os.chown(path, BOB.uid, -1)
    with acting_as(BOB):
        assert path.read_text() == "for the team"
        with fails_with(errno.EACCES):
            path.write_text("changed")
        with fails_with(errno.EPERM):
            path.chmod(0o666)
    with acting_as(CAROL), fails_with(errno.EACCES):
        path.read_text()
    assert (path.stat().st_uid, path.stat().st_gid) == (ALICE.uid, TEAM)


def test_in_a_sticky_directory_only_the_owner_removes_or_renames(cluster):
    folder = make_folder(cluster.mnt / "sticky", 0o1777)
    with acting_as(ALICE):
        (folder / "hers").touch()
    with acting_as(BOB):
        (folder / "his").touch()
        with fails_with(errno.EPERM):
            (folder / "hers").unlink()
        with fails_with(errno.EPERM):
            (folder / "his").rename(folder / "hers")
    with acting_as(ALICE):
        (folder / "hers").unlink()
    assert os.listdir(folder) == ["his"]


def test_writing_truncating_and_chown_clear_setuid_and_setgid(cluster):
    def append(path):
        with acting_as(ALICE), path.open("a") as file:
            file.write("more")

    def overwrite(path):
        with acting_as(ALICE), path.open("r+") as file:
            file.write("other")

    def truncate(path):
        with acting_as(ALICE):
            os.truncate(path, 1)

    def open_truncating(path):
        with acting_as(ALICE):
            path.open("w").close()

    def chown(path):
        os.chown(path, ALICE.uid, -1)

    modes = {}
    for change in append, overwrite, truncate, open_truncating, chown:
        path = cluster.mnt / change.__name__
        path.write_text("program")
        path.chmod(0o6777)
        assert mode_of(path) == 0o6777
        change(path)
        modes[path.name] = mode_of(path)
    assert modes == dict.fromkeys(modes, 0o777)


def test_a_setgid_directory_passes_on_its_group(mount):
    folder = make_folder(mount / "shared", 0o2775)
    os.chown(folder, -1, TEAM)
    with acting_as(ALICE):
        (folder / "file").touch()
        (folder / "inner").mkdir()

    mount.remount()
    assert mode_of(folder) == 0o2775
    assert [(folder / name).stat().st_gid for name in ("file", "inner")] == [TEAM, TEAM]
    assert [mode_of(folder / name) for name in ("file", "inner")] == [0o644, 0o2755]


def test_an_acl_grants_access_and_chmod_moves_its_mask(sandbox, cluster):
    a, b = cluster.mounts(2)
    (a / "file").write_text("private")
    (a / "file").chmod(0o600)
    with acting_as(CAROL), fails_with(errno.EACCES):
        (b / "file").read_text()

    sandbox.run("setfacl", "--modify", f"user:{CAROL.uid}:rw", a / "file")
    assert mode_of(b / "file") == 0o660
    with acting_as(CAROL):
        (b / "file").write_text("shared")
    with acting_as(BOB), fails_with(errno.EACCES):
        (b / "file").read_text()

    (a / "file").chmod(0o640)
    with acting_as(CAROL):
        assert (b / "file").read_text() == "shared"
        with fails_with(errno.EACCES):
            (b / "file").write_text("masked")


def test_a_default_acl_is_inherited_and_overrides_the_umask(sandbox, mount):
    folder = make_folder(mount / "folder", 0o770)
    sandbox.run("setfacl", "--default", "--modify", f"user:{CAROL.uid}:rwx", folder)
    (folder / "inner").mkdir()
    (folder / "inner/file").touch()

    mount.remount()
    assert [mode_of(folder / name) for name in ("inner", "inner/file")] == [0o770, 0o660]
    listed = sandbox.run("getfacl", "--omit-header", "--numeric", "--no-effective", folder / "inner/file")
    assert listed.stdout.split() == [
        "user::rw-", f"user:{CAROL.uid}:rwx", "group::rwx", "mask::rw-", "other::---"]


def test_an_ordinary_user_starts_mounts_uses_and_stops_a_cluster(sandbox):
    # Some machines keep /dev/fuse for root. This copy is seen only in the tests' own mount namespace.
    devices = sandbox.folder("devices")
    sandbox.run("mount", "-t", "tmpfs", "devices", devices)
    os.mknod(devices / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    (devices / "fuse").chmod(0o666)
    sandbox.run("mount", "--bind", devices / "fuse", "/dev/fuse")
    home = sandbox.folder("home")
    os.chown(home, NOBODY.uid, NOBODY.gid)
    shoal = shutil.copy(SHOAL, home)

    def run(*command):
        return sandbox.run(*command, user=NOBODY, cwd=home, env={"HOME": str(home)}).stdout

    run(shoal, "up", "cluster")
    run("sh", "-c", "echo mine >cluster/mnt/file && mkdir second")
    run(shoal, "mount", "main", "second", "--ticket", "cluster/ticket")
    assert run("cat", "second/file") == "mine\n"
    assert run("stat", "--format=%u", "second", "second/file").split() == [str(NOBODY.uid)] * 2
    run(shoal, "umount", "second")
    run(shoal, "down", "cluster")
    assert not linux.is_mounted(home / "second") and not linux.is_mounted(home / "cluster/mnt")
