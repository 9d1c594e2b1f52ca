"""Running the refit task as a child process, and starting it again when it dies or freezes."""

import logging
import os
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

log = logging.getLogger(__name__)

SILENCE = 30.0  # seconds without a heartbeat, after which the child counts as frozen
_HEARTBEAT = 0.5
_RESTART_PAUSE = 1.0
_STOP_WAIT = 5.0


@contextmanager
def supervised_worker() -> Iterator[None]:
    stop = threading.Event()
    thread = threading.Thread(target=_supervise, args=[stop])
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def start_heartbeat() -> None:
    """In the child. It stops if the process is paused, or if a fit keeps the interpreter's lock."""

    def beat() -> None:
        with suppress(OSError):
            while os.write(1, b"."):
                time.sleep(_HEARTBEAT)

    threading.Thread(target=beat, daemon=True).start()


def _supervise(stop: threading.Event) -> None:
    # Every child holds the lease under one name, so a new one need not wait for it to run out.
    command = [sys.executable, "-P", "-m", "unitrec", "worker", "--child", uuid.uuid4().hex]
    while not stop.is_set():
        # The child stops when its input closes, which it does however this process ends.
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
            _watch(child, stop)
        if not stop.wait(_RESTART_PAUSE):
            log.warning("The refit process ended with status %s; restarting.", child.returncode)


def _watch(child: "subprocess.Popen[bytes]", stop: threading.Event) -> None:
    """Returns once the child has ended."""
    silence = 0.0  # counted, not clocked: a machine that was asleep has no frozen child

    def listen() -> None:
        nonlocal silence
        while child.stdout and child.stdout.read(1):
            silence = 0.0

    listener = threading.Thread(target=listen)
    listener.start()
    while child.poll() is None and silence < SILENCE and not stop.wait(0.1):
        silence += 0.1
    if child.stdin and silence < SILENCE:
        child.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            child.wait(_STOP_WAIT)
    child.kill()
    listener.join()
