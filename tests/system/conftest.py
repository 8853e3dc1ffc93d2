"""The fixtures of the system tests. $SHOAL names the binary, if it is not build/shoal."""

import os

import pytest

pytest.register_assert_rewrite("harness")

from harness.cluster import Cluster  # noqa: E402
from harness.sandbox import SHOAL, Sandbox, isolate  # noqa: E402

TIME_LIMIT_SECONDS = 150


def require(condition, need):
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {need}")


@pytest.fixture(name="require")
def require_fixture():
    """Skips a test that this machine cannot run, except in CI, where that is a failure."""
    return require


@pytest.fixture(scope="session")
def machine():
    assert SHOAL.exists(), f"there is no {SHOAL}; run make"
    require(os.geteuid() == 0, "root")
    require(os.path.exists("/dev/fuse"), "/dev/fuse")
    isolate()


@pytest.fixture
def sandbox(machine, request):
    limit = request.node.get_closest_marker("time_limit")
    sandbox = Sandbox()
    request.node.logs = sandbox.logs
    sandbox.limit_time(limit.args[0] if limit else TIME_LIMIT_SECONDS)
    yield sandbox
    last_logs = sandbox.logs()
    request.node.logs = lambda: last_logs
    sandbox.close()
    assert not sandbox.expired, "the test ran out of time"


@pytest.fixture
def cluster(sandbox):
    """Three nodes, with the volume `main` mounted at cluster.mnt."""
    return Cluster(sandbox).up()


@pytest.fixture
def mount(cluster):
    return cluster.mount()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed and hasattr(item, "logs"):
        report.sections.append(("The ends of the logs", item.logs()))
