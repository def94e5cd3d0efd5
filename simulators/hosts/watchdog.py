"""Breaks into a call of the user's code that does not return."""

import ctypes
import signal
import sys
import threading
from contextlib import suppress
from types import FrameType
from typing import Any

NUDGE = getattr(signal, "SIGURG", None)  # ignored by default; it only ends a sleep or a wait


class Hung(BaseException):
    """Raised inside the call. It is no Exception, so that the user's `except Exception` lets it pass."""


class Watchdog:
    """Set `call` to a new number as each call starts, and to None as it ends. That is all that a call costs."""

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self.call: int | None = None
        self._caller, self._closed = threading.get_ident(), threading.Event()
        self._handler: Any = None
        self._ignored = False  # the call has caught Hung, and goes on
        if NUDGE and threading.current_thread() is threading.main_thread():
            self._handler = signal.signal(NUDGE, self._nudged)
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        if NUDGE and self._handler is not None:
            with suppress(ValueError):
                signal.signal(NUDGE, self._handler)

    def _nudged(self, _: int, frame: FrameType | None) -> None:
        """A bare `except:` catches Hung. Tracing then raises it again on that very line, which is outside the `try`."""

        def trace(frame: FrameType, event: str, _: object) -> Any:
            if event == "line" and self.call is not None:
                raise Hung
            return trace

        if self._ignored and self.call is not None:
            sys.settrace(lambda *_: None)
            while frame is not None and not frame.f_globals.get("__name__", "").startswith("aggbench.simulators."):
                frame.f_trace, frame = trace, frame.f_back
            raise Hung

    def _watch(self) -> None:
        """It counts its own looks, so the time for which a laptop slept is not held against the call."""
        look_s = min(self.timeout_s / 5, 0.5)
        seen, waited_s = None, 0.0
        while not self._closed.wait(look_s):
            waited_s = waited_s + look_s if self.call is not None and self.call == seen else 0.0
            seen = self.call
            if waited_s >= self.timeout_s - 1e-9:
                self._ignored = self._handler is not None and waited_s > self.timeout_s + 1.5 * look_s
                if not self._ignored:
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self._caller), ctypes.py_object(Hung))
                if NUDGE and self._handler is not None:
                    signal.pthread_kill(self._caller, NUDGE)
