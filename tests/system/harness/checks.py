"""Waiting for conditions, and assertions that many tests make."""

import errno
import time
from contextlib import contextmanager

# Long enough for a machine that is busy with other tests. Nothing waits this long unless it fails.
PATIENCE_SECONDS = 60


def wait_until(condition, what, seconds=PATIENCE_SECONDS):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    pause = 0.002
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s until {what}"
        time.sleep(pause)
        pause = min(2 * pause, 0.1)
    return value


@contextmanager
def fails_with(*codes):
    wanted = " or ".join(errno.errorcode[code] for code in codes)
    try:
        yield
    except OSError as error:
        assert error.errno in codes, f"expected {wanted}, got {error!r}"
    else:
        raise AssertionError(f"expected {wanted}, but it succeeded")


def assert_refused(result, *words, status=1):
    """The command printed nothing but one line of error, which has each of the words."""
    assert result.returncode == status, f"status {result.returncode}: {result.stderr}"
    assert result.stdout == ""
    assert result.stderr.endswith("\n") and result.stderr.count("\n") == 1, f"not one line: {result.stderr!r}"
    for word in words:
        if str(word).lower() not in result.stderr.lower():
            raise AssertionError(f"{word} is not named in: {result.stderr}")


def assert_same_bytes(got, wanted):
    """Says where they differ, rather than print megabytes."""
    if got != wanted:
        at = next((i for i, (a, b) in enumerate(zip(got, wanted)) if a != b), min(len(got), len(wanted)))
        raise AssertionError(f"got {len(got)} bytes and wanted {len(wanted)}; from offset {at} "
                             f"got {bytes(got[at:at + 16])} and wanted {bytes(wanted[at:at + 16])}")
