"""Running the refit task as a child process, and starting it again when it dies."""

import logging
import subprocess
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

_RESTART_PAUSE = 1.0  # seconds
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


def _supervise(stop: threading.Event) -> None:
    # Every child holds the lease under one name, so a new one need not wait for it to run out.
    command = [sys.executable, "-P", "-m", "unitrec", "worker", "--child", uuid.uuid4().hex]
    while not stop.is_set():
        # The child stops when this pipe closes, which it does however this process ends.
        with subprocess.Popen(command, stdin=subprocess.PIPE) as child:
            while child.poll() is None and not stop.wait(0.1):
                pass
            try:
                child.communicate(timeout=_STOP_WAIT)
            except subprocess.TimeoutExpired:
                child.kill()
        if not stop.wait(_RESTART_PAUSE):
            log.warning("The refit process ended with status %s; restarting.", child.returncode)
