"""The monitor. It only reads run directories and posts commands, so leaving it never ends a run."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from textual.app import App
from textual.binding import Binding, BindingType
from textual.theme import Theme

from hil.monitor import palette
from hil.monitor.reactors import LocalReactor, Reactor
from hil.monitor.screen import POLL_S, ReactorScreen

LINGER_S = 2.5
_THEME = Theme(
    name="hil",
    primary=palette.ACCENT,
    foreground=palette.TEXT,
    background=palette.BACKGROUND,
    surface=palette.SURFACE,
    panel=palette.RULE,
    success=palette.TONES["good"],
    warning=palette.TONES["warning"],
    error=palette.TONES["critical"],
)


class Monitor(App[None]):
    TITLE = "hil monitor"
    CSS_PATH = "app.tcss"
    ENABLE_COMMAND_PALETTE = False
    BINDINGS: ClassVar[list[BindingType]] = [Binding("q,Q", "quit"), Binding("ctrl+c", "quit", priority=True)]

    def __init__(
        self, reactors: Sequence[Reactor], *, read_only: bool = False, leave_when_ended: bool = False
    ) -> None:
        super().__init__()
        self.reactors, self.read_only, self._leave_when_ended = reactors, read_only, leave_when_ended
        self.register_theme(_THEME)
        self.theme = _THEME.name

    def on_mount(self) -> None:
        self.push_screen(ReactorScreen(self.reactors[0], read_only=self.read_only))
        if self._leave_when_ended:
            self._end_watch = self.set_interval(POLL_S, self._leave_if_ended)

    def _leave_if_ended(self) -> None:
        if not any(reactor.look().status["alive"] for reactor in self.reactors):
            self._end_watch.stop()
            self.set_timer(LINGER_S, self.action_quit)


def watch(paths: Sequence[Path], *, read_only: bool = False, leave_when_ended: bool = False) -> None:
    """Show runs until the operator leaves or, with `leave_when_ended`, until a moment after they end."""
    Monitor(
        [LocalReactor(path) for path in paths], read_only=read_only, leave_when_ended=leave_when_ended
    ).run()
