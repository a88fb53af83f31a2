"""Windows' word that a process is about to be ended: its console is closed, or its user or the PC is leaving.

It sends no SIGTERM. It calls the process, and ends it as soon as the call returns, or after about 5 s.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

_CONSOLE_CLOSE, _CONSOLE_LOGOFF, _CONSOLE_SHUTDOWN = 2, 5, 6
_WM_CLOSE, _WM_ENDSESSION = 0x10, 0x16
_WINDOW_PROCEDURE = -4
_AFTER_APPLICATIONS = 0x1FF
_delays: list[tuple[Callable[[], None], threading.Event]] = []


@contextmanager
def delaying_shutdown(notice: Callable[[], None], *, last: bool = False) -> Iterator[None]:
    """Have `notice` called, from another thread, and keep Windows waiting until the block is left.

    A process that is `last` is told after those that depend on it. Other systems send signals instead.
    """
    if sys.platform == "win32":
        _listen(last)
    _delays.append(delay := (notice, threading.Event()))
    try:
        yield
    finally:
        _delays.remove(delay)
        delay[1].set()


def _tidy_up() -> None:
    delays = list(_delays)
    for notice, _ in delays:
        notice()
    for _, is_left in delays:
        is_left.wait()


if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes as w

    @ctypes.WINFUNCTYPE(w.BOOL, w.DWORD)  # type: ignore[untyped-decorator]
    def _on_console_event(event: int) -> bool:
        """Passed on, these would arrive as SIGBREAK, which is an operator's stop."""
        if is_ours := event in (_CONSOLE_CLOSE, _CONSOLE_LOGOFF, _CONSOLE_SHUTDOWN):
            _tidy_up()
        return is_ours

    @cache
    def _listen(last: bool) -> None:
        kernel = ctypes.WinDLL("kernel32")
        kernel.SetConsoleCtrlHandler(_on_console_event, True)
        if last:
            kernel.SetProcessShutdownParameters(_AFTER_APPLICATIONS, 0)
        threading.Thread(target=_keep_window, name="shutdown", daemon=True).start()

    def _keep_window() -> None:
        """One that is never shown. A process that has loaded user32.dll, as ssl and ctypes do, hears of a
        sign-out or a shutdown only through a window."""
        user = ctypes.WinDLL("user32")
        signature = (w.HWND, w.UINT, w.WPARAM, w.LPARAM)
        user.DefWindowProcW.argtypes, user.DefWindowProcW.restype = signature, w.LPARAM
        user.CreateWindowExW.restype = w.HWND

        def on_message(window: int, message: int, is_ending: int, details: int) -> int:
            if message == _WM_CLOSE or (message == _WM_ENDSESSION and is_ending):
                _tidy_up()
                return 0
            return int(user.DefWindowProcW(window, message, is_ending, details))

        procedure = ctypes.WINFUNCTYPE(w.LPARAM, *signature)(on_message)
        window = w.HWND(user.CreateWindowExW(0, "STATIC", None, 0, 0, 0, 0, 0, None, None, None, None))
        user.SetWindowLongPtrW(window, _WINDOW_PROCEDURE, procedure)
        user.SetWindowTextW(window, "hil is stopping its pumps")  # shown if Windows has to wait
        message = w.MSG()
        while user.GetMessageW(ctypes.byref(message), None, 0, 0) > 0:
            user.DispatchMessageW(ctypes.byref(message))
