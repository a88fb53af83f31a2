"""The boxes in which the monitor asks or tells something. The stop key works in all of them."""

from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from rich.text import Text
from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.screen import ModalScreen
from textual.widget import Widget
from textual.widgets import Input, OptionList, Static

from hil.errors import HilError
from hil.monitor.palette import TONES
from hil.monitor.screens.layout import keys, muted, text

Answer = TypeVar("Answer")


class Dialog(ModalScreen[Answer | None]):
    """Escape closes it with None. It leaves the banner in view, with the state and the emulator's label."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "cancel"), Binding("s,S", "app.order('stop')")]
    HINTS: ClassVar[Sequence[tuple[str, str]]] = ()

    def __init__(self, heading: str, *, classes: str = "") -> None:
        super().__init__(classes=classes)
        self._heading = heading

    def compose(self) -> ComposeResult:
        with VerticalScroll(id="box", can_focus=False) as box:
            box.border_title, box.border_subtitle = text(self._heading), keys(*self.HINTS)
            yield from self.contents()

    def contents(self) -> Iterator[Widget]:
        raise NotImplementedError

    def action_cancel(self) -> None:
        self.dismiss(None)


class Notice(Dialog[None]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter,q,question_mark", "cancel"),
        Binding("down,pagedown", "scroll(5)"),
        Binding("up,pageup", "scroll(-5)"),
    ]
    HINTS = (("esc", "close"),)

    def __init__(self, heading: str, lines: Sequence[Text], *, classes: str = "") -> None:
        super().__init__(heading, classes=classes)
        self._lines = lines

    def contents(self) -> Iterator[Widget]:
        yield Static(Text("\n").join(self._lines))

    def action_scroll(self, rows: int) -> None:
        self.query_one("#box").scroll_relative(y=rows, animate=False)


class Confirm(Dialog[bool]):
    """Enter does not agree, so that pressing it twice in a form cannot start a pump."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("y,Y", "agree"), Binding("n,N", "cancel")]
    HINTS = (("y", "yes"), ("n", "no"))

    def __init__(self, heading: str, question: str) -> None:
        super().__init__(heading, classes="caution")
        self._question = question

    def contents(self) -> Iterator[Widget]:
        yield Static(text((self._question, "bold")))
        yield Static(text(("▲ Pumps may start.", TONES["warning"])))

    def action_agree(self) -> None:
        self.dismiss(True)


class Pick(Dialog[str]):
    HINTS = (("↑↓", "move"), ("enter", "choose"), ("esc", "cancel"))

    def __init__(self, heading: str, options: Mapping[str, Text]) -> None:
        super().__init__(heading)
        self._options = options

    def contents(self) -> Iterator[Widget]:
        yield OptionList(*self._options.values(), compact=True)

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        self.dismiss(list(self._options)[event.option_index])

    def on_option_list_option_highlighted(self, event: OptionList.OptionHighlighted) -> None:
        for index, label in enumerate(self._options.values()):
            pointer = "▶ " if index == event.option_index else "  "
            event.option_list.replace_option_prompt_at_index(index, text(pointer, label))


class Tick(Dialog[list[str]]):
    """Any number of choices, each shown by a sign rather than by a colour."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("space", "tick")]
    HINTS = (("↑↓", "move"), ("space", "tick"), ("enter", "show"), ("esc", "cancel"))

    def __init__(self, heading: str, names: Sequence[str], ticked: Sequence[str]) -> None:
        super().__init__(heading)
        self._ticked = {name: name in ticked for name in names}

    def contents(self) -> Iterator[Widget]:
        yield OptionList(*(text(name) for name in self._ticked), compact=True)

    def on_option_list_option_highlighted(self) -> None:
        options = self.query_one(OptionList)
        for index, (name, ticked) in enumerate(self._ticked.items()):
            pointer = "▶" if index == options.highlighted else " "
            options.replace_option_prompt_at_index(
                index, text(f"{pointer} [{'x' if ticked else ' '}] {name}")
            )

    def action_tick(self) -> None:
        name = list(self._ticked)[self.query_one(OptionList).highlighted or 0]
        self._ticked[name] = not self._ticked[name]
        self.on_option_list_option_highlighted()

    def on_option_list_option_selected(self) -> None:
        self.dismiss([name for name, ticked in self._ticked.items() if ticked])


@dataclass(frozen=True)
class Blank:
    label: str
    example: str


class Form(Dialog[str]):
    """Hands what was typed to `act`. If that is refused, the form says why and keeps the text.

    `act` returns the answer to show, or None if the operator thought better of it.
    """

    HINTS = (("enter", "send"), ("esc", "cancel"), ("ctrl+s", "stop the run"))

    def __init__(
        self, heading: str, blanks: Sequence[Blank], act: Callable[..., Awaitable[str | None]]
    ) -> None:
        super().__init__(heading)
        self._blanks, self._act, self._busy = blanks, act, False

    def contents(self) -> Iterator[Widget]:
        for number, blank in enumerate(self._blanks):
            yield Static(text(blank.label, muted("  (tab)" if number else "")))
            yield Input(placeholder=blank.example, compact=True, max_length=2000, select_on_focus=False)
        yield Static(id="outcome")

    def on_screen_suspend(self) -> None:
        self.query("#box").set(visible=False)  # it would show around the question that it asks

    def on_screen_resume(self) -> None:
        self.query("#box").set(visible=True)
        self.call_after_refresh(self.query_one(Input).focus)

    def on_input_submitted(self) -> None:
        if not self._busy:
            self._busy = True
            self._submit()

    def action_cancel(self) -> None:
        if not self._busy:  # what has been sent cannot be taken back, and its answer is yet to come
            super().action_cancel()

    @work
    async def _submit(self) -> None:
        outcome = self.query_one("#outcome", Static)
        outcome.update(muted("Sending…"))
        try:
            answer = await self._act(*(blank.value.strip() for blank in self.query(Input)))
        except HilError as error:
            outcome.update(
                Text("\n").join(text((f"✖ {line}", TONES["critical"])) for line in str(error).split("\n"))
            )
        else:
            outcome.update(text(answer or ""))
            if answer is not None and self.is_active:
                self.dismiss(answer)
        finally:
            self._busy = False
