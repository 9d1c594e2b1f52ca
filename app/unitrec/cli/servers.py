"""uvicorn's servers, made to stop while they are still starting.

uvicorn acts on a signal only once the application has started, and ours waits for the database
however long that takes. A process that has taken no request has nothing to finish.
"""

from collections.abc import Callable
from types import FrameType

import uvicorn
from uvicorn.supervisors.multiprocess import Multiprocess, Process


class OneProcess(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, leave: Callable[[], None]) -> None:
        super().__init__(config)
        self._leave = leave

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        if not self.started:
            self._leave()
        super().handle_exit(sig, frame)


class SeveralProcesses(Multiprocess):
    def terminate_all(self) -> None:
        for process in self.processes:
            if _is_starting(process):
                process.kill()
            else:
                process.terminate()


def _is_starting(process: Process) -> bool:
    """Asks in short turns: Ctrl-C reaches every process, so this one may end without answering."""
    for _ in range(50):
        if process.exitcode is not None:
            break
        if (started := process._healthcheck(0.1)) is not None:
            return not started
    return False
