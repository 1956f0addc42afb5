"""Runs compiled solvers and solver programs so that Ctrl-C and the window's cutoff can end them."""

import subprocess
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Event, Thread
from typing import Any, TypeVar

from .options import check_time

Answer = TypeVar("Answer")

_POLL_S = 0.02
_PATIENCE_S = 0.5  # after Ctrl-C. A solver that takes longer to notice is left to stop by itself.
_THREAD_NAME = "pp-ems solver"


def run_in_thread(call: Callable[[Event], Answer]) -> Answer:
    """`call(abandoned)` on a new thread, because Python hears no signal while its own is in compiled code.

    The call should return soon after the event is set.
    """
    abandoned = Event()
    outcome = Future[Answer]()

    def run() -> None:
        try:
            outcome.set_result(call(abandoned))
        except BaseException as error:  # a panic in Rust is no Exception
            outcome.set_exception(error)

    try:
        Thread(target=run, name=_THREAD_NAME, daemon=True).start()
        while not wait([outcome], _POLL_S).done:
            check_time()
    except BaseException as error:
        abandoned.set()
        wait([outcome], _PATIENCE_S if isinstance(error, KeyboardInterrupt) else 0)
        raise
    return outcome.result()


def run_program(solver: Any, on_output: Callable[[str], object] | None, command: Any) -> list[Any]:
    """Stands in for `_execute_command` of a Pyomo shell solver, which cannot end its program at a given time.

    `on_output` is told what the program has printed since it was last told.
    """
    started = time.monotonic()
    told = 0
    script = command.script.encode() if command.get("script") else None
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command.cmd, env=command.env, cwd=command.get("cwd"), **pipes) as child:
        try:
            while child.returncode is None:
                check_time()
                try:
                    printed = child.communicate(script, _POLL_S)[0]
                except subprocess.TimeoutExpired as pending:
                    script = None
                    printed = pending.output or b""
                if on_output is not None and len(printed) > told:
                    on_output(printed[told:].decode(errors="replace"))
                    told = len(printed)
        finally:
            child.kill()
    solver._last_solve_time = time.monotonic() - started
    return [child.returncode, printed.decode(errors="replace")]
