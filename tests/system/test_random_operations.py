"""A mount gives the results and the errors of ext4. $SHOAL_SEED picks another run."""

import os

import pytest

from harness import random_operations

SEEDS = {"as_root": 1, "as_ordinary_users": 2}
if "SHOAL_SEED" in os.environ:
    SEEDS = {"chosen": int(os.environ["SHOAL_SEED"])}


@pytest.mark.parametrize("seed", SEEDS.values(), ids=SEEDS.keys())
def test_random_operations_end_as_they_do_on_ext4(sandbox, mount, require, seed):
    kind = sandbox.run("findmnt", "--noheadings", "--output", "FSTYPE", "--target", sandbox.path).stdout
    require(kind.split()[-1] == "ext4", "$TMPDIR to be on ext4")

    succeeded = random_operations.compare(sandbox.path / "tree", mount, seed, steps=5000)

    operations = [name.removeprefix("do_") for name in dir(random_operations.Side) if name.startswith("do_")]
    assert [operation for operation in operations if not succeeded[operation]] == []
