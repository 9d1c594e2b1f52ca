"""uvicorn's servers, made to stop while they are still starting.

uvicorn acts on a signal only once the application has started, and ours waits for the database
however long that takes. A process that has taken no request has nothing to finish.
"""

from collections.abc import Callable
from types import FrameType

import uvicorn
from uvicorn.supervisors import Multiprocess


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
            if process.is_ready():
                process.terminate()
            else:
                process.kill()
