"""The monitor. It only reads run directories and posts commands, so leaving it never ends a run."""

import gc
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from rich.text import Text
from textual import work
from textual.app import App
from textual.binding import Binding, BindingType
from textual.theme import Theme

from hil.errors import HilError
from hil.monitor import palette
from hil.monitor.reactors import Reactor, local_reactors
from hil.monitor.screens.actions import Actions
from hil.monitor.screens.dialogs import Confirm, Notice
from hil.monitor.screens.fleet import FleetScreen
from hil.monitor.screens.help import help_lines
from hil.monitor.screens.layout import muted, text
from hil.monitor.screens.reactor import POLL_S, ReactorScreen
from hil.record.directory import RunDirectory
from hil.text import printable

if TYPE_CHECKING:
    from hil.alerts.broker import Connection

LINGER_S = 2.5
_TYPED = ("note", "sample")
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
    """Shows one reactor, or a row for each if there are several or they come from a broker."""

    TITLE = "hil monitor"
    CSS_PATH = "app.tcss"
    ENABLE_COMMAND_PALETTE = False
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("s,S", "order('stop')"),
        Binding("ctrl+s", "stop", priority=True),
        Binding("question_mark,f1", "help"),
        Binding("q,Q", "leave"),
        Binding("ctrl+c", "quit", priority=True),
    ]

    def __init__(
        self,
        reactors: Sequence[Reactor],
        *,
        read_only: bool = False,
        leave_when_ended: bool = False,
        connection: "Connection | None" = None,
    ) -> None:
        super().__init__()
        self._reactors, self._read_only, self._connection = reactors, read_only, connection
        self._leave_when_ended, self._leaving = leave_when_ended, False
        self._stops: Counter[str] = Counter()  # how often each reactor has been told to
        self._stopping = self._typing = 0
        self.register_theme(_THEME)
        self.theme = _THEME.name
        self.animation_level = "none"

    def on_mount(self) -> None:
        if len(self._reactors) == 1 and self._connection is None:
            self.push_screen(ReactorScreen(self._reactors[0], read_only=self._read_only))
        else:
            self.push_screen(FleetScreen(self._reactors, self._source, read_only=self._read_only))
        if self._leave_when_ended:
            self._end_watch = self.set_interval(POLL_S, self._leave_if_ended)

    def action_help(self) -> None:
        self.push_screen(Notice("Keys", help_lines()))

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        """On a slow line, a note's first letters arrive before its form opens. They are no commands."""
        return not (self._typing and action in ("order", "help", "leave"))

    def action_stop(self) -> None:
        self.action_order("stop")

    async def action_leave(self) -> None:
        await self.action_quit()

    def action_order(self, order: str) -> None:
        if order == "stop" and isinstance(self.screen, Confirm):
            self.screen.action_cancel()  # the answer to "may the pumps start?" has just become no
        screens = (s for s in reversed(self.screen_stack) if isinstance(s, ReactorScreen | FleetScreen))
        if (reactor := next((screen.reactor for screen in screens), None)) is None:
            return
        if self._read_only or reactor.run is None:
            self._tell("This monitor is read-only.", refused=True)
        else:
            self._typing += order in _TYPED
            self._carry_out(order, reactor, reactor.run)

    async def action_quit(self) -> None:
        """A stop that is under way is seen through, and if it fails the monitor stays to say so."""
        self._leaving = True
        if not self._stopping:
            self.exit()

    @work
    async def _carry_out(self, order: str, reactor: Reactor, run: RunDirectory) -> None:
        is_stop = order == "stop"
        self._stops[reactor.place] += is_stop
        self._stopping += is_stop
        stops = self._stops[reactor.place]
        actions = Actions(self, run, reactor.look(), lambda: self._stops[reactor.place] > stops)
        try:
            if is_stop:
                self._tell("Stopping…")
            if answer := await getattr(actions, order)():
                self._tell(answer)
        except (HilError, OSError) as error:
            if is_stop:
                self._leaving = False
                self.clear_notifications()
                lines = [text((line, "bold")) for line in str(error).split("\n")]
                self.push_screen(Notice("✖ THE STOP FAILED", lines, classes="failure"))
            else:
                self._tell(str(error), refused=True)
        finally:
            self._stopping -= is_stop
            self._typing -= order in _TYPED
        if self._leaving:
            await self.action_quit()

    def _tell(self, message: str, *, refused: bool = False) -> None:
        self.clear_notifications()
        words = "✖ " * refused + "\n".join(map(printable, message.split("\n")))
        self.notify(
            words, severity="error" if refused else "information", timeout=10 if refused else 5, markup=False
        )

    def _source(self) -> Text:
        if self._connection is None:
            return Text()
        if trouble := self._connection.trouble:
            return text((f" ✖ BROKER: {trouble} ", palette.chip(palette.TONES["critical"])))
        return muted(self._connection.place)

    def _leave_if_ended(self) -> None:
        if not any(reactor.look().status["alive"] for reactor in self._reactors):
            self._end_watch.stop()
            self.set_timer(LINGER_S, self.action_quit)


def watch(paths: Sequence[Path], *, read_only: bool = False, leave_when_ended: bool = False) -> None:
    """Show runs until the operator leaves or, with `leave_when_ended`, until a moment after they end."""
    gc.freeze()  # a full collection of all that is imported would stall every few zooms
    Monitor(local_reactors(paths), read_only=read_only, leave_when_ended=leave_when_ended).run()
