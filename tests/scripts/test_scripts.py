"""The scripts that guard the source and the build folder."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def check_folder_order(root, files):
    write(root, files)
    command = [sys.executable, SCRIPTS / "check_folder_order.py", root]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_folder_may_include_from_itself_and_from_earlier_ones(tmp_path):
    source = '#include <sys/stat.h>\n#include "base/log.h"\n#include "table/keys.h"\n#include "proto/x.h"\n'
    result = check_folder_order(tmp_path, {"table/home.c": source})
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("line", ['#include "fs/fs.h"', "#  include <fs/fs.h>", '#include "../fs/fs.h"'])
def test_an_include_from_a_later_folder_is_caught(tmp_path, line):
    result = check_folder_order(tmp_path, {"table/home.h": f"#pragma once\n{line}\n", "fs/fs.h": ""})
    assert result.returncode == 1
    assert "home.h:2: table/ may not include from fs/" in result.stderr


def test_a_folder_without_a_place_in_the_order_is_caught(tmp_path):
    result = check_folder_order(tmp_path, {"extras/thing.c": ""})
    assert result.returncode == 1
    assert "thing.c: not in a known folder" in result.stderr


def test_cleaning_keeps_the_data_of_a_cluster_and_says_so(tmp_path):
    write(tmp_path, {"shoal": "", ".ninja_log": "", "CMakeFiles/node/node.c.o": "", "demo/node1/key": "mine"})
    said = subprocess.check_output([SCRIPTS / "clean", tmp_path], text=True)
    assert [entry.name for entry in tmp_path.iterdir()] == ["demo"]
    assert (tmp_path / "demo/node1/key").read_text() == "mine"
    assert f"Kept {tmp_path}/demo" in said


def test_cleaning_never_goes_through_a_mount(tmp_path):
    write(tmp_path, {"elsewhere/file": "mine", "build/a folder/mnt/hidden": ""})
    script = 'mount --bind elsewhere "build/a folder/mnt" && "$0" build'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, SCRIPTS / "clean"]
    said = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert (tmp_path / "elsewhere/file").read_text() == "mine"
    assert "something is mounted there" in said
