"""The page on which the operator chooses what to plot, and moves about in time."""

import math
from dataclasses import replace
from typing import Any, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from hil.monitor.charts.scales import Window
from hil.monitor.charts.traces import Choice, all_variables, main_variables
from hil.monitor.reactors import View
from hil.monitor.screens import panels
from hil.monitor.screens.dialogs import Tick
from hil.monitor.screens.layout import Lines, keys, muted, spread, text
from hil.monitor.screens.page import Page
from hil.monitor.screens.plots import Plots, whole_run
from hil.text import duration

_LEAST_CYCLES = 10
_KEYS = (
    ("+-", "zoom"),
    ("←→", "pan"),
    ("0", "all"),
    ("v", "variables"),
    ("c", "compare"),
    ("e", "residuals"),
    ("g", "log"),
)


class Explorer(Page, can_focus=True):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("plus,equals_sign,up", "zoom(0.5)"),
        Binding("minus,down", "zoom(2)"),
        Binding("left", "pan(-0.25)"),
        Binding("right", "pan(0.25)"),
        Binding("home", "pan(-1e12)"),
        Binding("end", "pan(1e12)"),
        Binding("0", "zoom(1e12)"),
        Binding("v", "choose('variables')"),
        Binding("c", "choose('observers')"),
        Binding("e", "switch('residuals')"),
        Binding("g", "switch('logarithmic')"),
    ]

    choice: Choice | None = None
    _length_s: float | None = None  # None shows the whole run
    _end_s: float | None = None  # None follows the present

    def compose(self) -> ComposeResult:
        yield Lines(id="standing")
        yield Plots(self.reactor.run)
        yield Lines(id="hints")

    def enter(self) -> None:
        self.focus()

    def window(self, view: View) -> Window:
        if self._length_s is None:
            return whole_run(view)
        end_s = max(self._end_s or self._present_end(view, self._length_s), self._length_s)
        return Window(end_s - self._length_s, end_s)

    def show(self, view: View) -> None:
        known = view.manifest["observers"]
        choice = self.choice or Choice(
            main_variables(view)[: 3 if self.app.size.height < 40 else 5], list(known)[:1]
        )
        # An edited experiment may have dropped an observer.
        self.choice = replace(choice, observers=[name for name in choice.observers if name in known])
        window = self.window(view)
        where = (
            "whole run"
            if self._length_s is None
            else f"{'' if self._end_s else 'last '}{duration(window.length_s)}"
        )
        standings = (text(" ", panels.observer_standing(view, name), " ") for name in self.choice.observers)
        self.query_one("#standing", Lines).show(
            [spread(text(*standings), muted(f"{where} "), self.size.width)]
        )
        self.query_one("#hints", Lines).show([text(" ", keys(*_KEYS))])
        self.query_one(Plots).show(view, self.choice, window)

    def action_zoom(self, factor: float) -> None:
        """About the middle or, while the plot follows the present, about that."""
        view = self.reactor.look()
        window = self.window(view)
        length_s = max(window.length_s * factor, _LEAST_CYCLES * view.manifest["cycle_s"])
        if length_s >= whole_run(view).length_s:
            self._length_s = self._end_s = None
        else:
            self._length_s = length_s
            if self._end_s is not None:
                self._move(view, (window.start_s + window.end_s + length_s) / 2, length_s)
        self.show(view)

    def action_pan(self, share: float) -> None:
        view = self.reactor.look()
        if self._length_s is not None:
            self._move(view, self.window(view).end_s + share * self._length_s, self._length_s)
            self.show(view)

    def action_choose(self, what: str) -> None:
        view = self.reactor.look()
        names = all_variables(view) if what == "variables" else list(view.manifest["observers"])

        def chosen(ticked: list[str] | None) -> None:
            if ticked is not None:
                self._change(**{what: ticked})

        if names and self.choice:
            self.app.push_screen(Tick(what.capitalize(), names, getattr(self.choice, what)), chosen)

    def action_switch(self, what: str) -> None:
        self._change(**{what: not getattr(self.choice, what, False)})

    def _change(self, **changes: Any) -> None:
        self.choice = self.choice and replace(self.choice, **changes)
        self.show(self.reactor.look())

    def _move(self, view: View, end_s: float, length_s: float) -> None:
        self._end_s = None if end_s >= self._present_end(view, length_s) else max(end_s, length_s)

    @staticmethod
    def _present_end(view: View, length_s: float) -> float:
        """A live plot keeps some room ahead, and moves on in jumps."""
        now_s, jump_s = view.status["time_s"], length_s / 10
        return (math.floor(now_s / jump_s) + 2) * jump_s if view.status["alive"] else now_s
