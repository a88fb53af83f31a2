"""Someone at the keyboard, and a stand-in for the controller at the far end of the run directory."""

import asyncio
import gc
import threading
import time
from contextlib import asynccontextmanager, contextmanager
from functools import cache, wraps

from textual.events import Key
from textual.widgets import Input, OptionList

from hil.errors import HilError
from hil.monitor.app import Monitor
from hil.monitor.reactors import local_reactors
from hil.record import commands, lock

PATIENCE_S = 60
_KEY_NAMES = {" ": "space", "=": "equals_sign", "/": "slash"}


def piloted(test):
    @wraps(test)
    def run(*arguments, **fixtures):
        gc.disable()  # collecting took a quarter of the time
        try:
            asyncio.run(test(*arguments, **fixtures))
        finally:
            gc.enable()

    return run


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


class Operator:
    def __init__(self, pilot):
        self.pilot, self.app = pilot, pilot.app
        self._render = cache(self._render)
        self.app.post_display_hook = self._render.cache_clear

    @property
    def screen(self):
        """The text that a terminal would show, through any dialog."""
        return self._render()

    def _render(self):
        with self.app._context():
            update = self.app.screen._compositor.render_update(
                full=True, screen_stack=self.app._background_screens
            )
            return "\n".join("".join(strip.text for strip in line) for line in update.strips)

    async def until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            assert time.monotonic() < deadline, "\n" + self.screen
            await asyncio.sleep(0.02)

    async def sees(self, *words, without=()):
        await self.until(
            lambda: all(w in self.screen for w in words) and not any(w in self.screen for w in without)
        )

    async def press(self, *keys):
        """Each key is handled before the next. The pilot's own way guesses that from the processor's load."""
        for key in keys:
            self.app.post_message(Key(_KEY_NAMES.get(key, key), key if len(key) == 1 else None))
            await self.pilot.pause(0)
            while any(
                node.message_queue_size for node in (self.app, *self.app.screen.query("*"), self.app.screen)
            ):
                await self.pilot.pause(0)
        self._render.cache_clear()

    async def choose(self, label):
        """Move to the first option that begins so, and take it."""
        await self.sees("▶ ", "enter choose")
        options = self.app.screen.query_one(OptionList)
        labels = [option.prompt.plain[2:] for option in options.options]
        await self.press(
            *["down"] * next(n for n, each in enumerate(labels) if each.startswith(label)), "enter"
        )

    async def enter(self, text):
        await self.until(lambda: isinstance(self.app.focused, Input))
        self.app.focused.value = text
        await self.press("enter")


@asynccontextmanager
async def watching(*runs, size=(80, 24), app=None, **options):
    app = app or Monitor(local_reactors([run.path for run in runs]), **options)
    async with app.run_test(size=size, notifications=True) as pilot:
        operator = Operator(pilot)
        await operator.sees("Leave")
        yield operator


@contextmanager
def controlled(run, answer=lambda name, arguments: f"{name} is done"):
    """Holds the run and answers its commands. Gives the list of those that it has had."""
    received, done = [], threading.Event()

    def carry_out(name, arguments):
        received.append((name, arguments))
        return answer(name, arguments)

    def serve():
        while not done.wait(0.01):
            for request in commands.waiting(run):
                try:
                    request.answer(carry_out(request.name, request.arguments), done=True)
                except HilError as error:
                    request.answer(str(error), done=False)

    thread = threading.Thread(target=serve)
    with lock.hold(run.lock_file):
        thread.start()
        try:
            yield received
        finally:
            done.set()
            thread.join()
