"""Processes that last as long as a run, and waiting for them in a way that a signal can end."""

import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

LOOPBACK = "127.0.0.1"
GRACE_S = 2.0
NAP_S = 0.1  # how soon a signal is noticed


class Stopped(Exception):
    """A signal asked the run to stop while a simulator was waiting."""


@contextmanager
def child_process(command: Sequence[str], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """Start a process out of Ctrl-C's reach: it has to outlive the run's last set-points and records."""
    flags = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
    child = subprocess.Popen(command, start_new_session=True, creationflags=flags, **options)
    try:
        yield child
    finally:
        for pipe in filter(None, (child.stdin, child.stdout)):
            with suppress(OSError):
                pipe.close()
        for end in (child.poll, child.terminate, child.kill):  # first it may leave by itself
            end()
            with suppress(subprocess.TimeoutExpired):
                child.wait(GRACE_S)
                break
