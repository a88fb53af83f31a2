"""Tasks that take turns on one clock, which jumps to whichever is due next. Waiting costs no real time.

The code of a task is the same as on a real PC, where it has a thread. Here it has a greenlet, so the order
of all that happens depends on the emulated times alone.
"""

import heapq
import itertools
import math
from collections.abc import Callable

from greenlet import GreenletExit, getcurrent, greenlet


class Task:
    """`owner` stands for the process that it belongs to."""

    __slots__ = ("is_killed", "owner", "strand", "ticket")

    def __init__(self, strand: greenlet, owner: object) -> None:
        self.strand, self.owner = strand, owner
        self.ticket = -1  # of the one entry in the agenda that may wake it
        self.is_killed = False


class Simulation:
    """Whoever makes it is its first task. An error in any other is raised in that one."""

    def __init__(self) -> None:
        self.now_s = 0.0
        self.current = self._first = Task(getcurrent(), None)
        self._tasks: dict[Task, None] = {}
        self._agenda: list[tuple[float, int, Task]] = []
        self._tickets = itertools.count()
        self._failure: BaseException | None = None

    def spawn(self, work: Callable[[], object], owner: object) -> None:
        def live() -> None:
            try:
                if not task.is_killed:
                    work()
            except GreenletExit:
                pass
            except BaseException as error:
                self._fail(error)
            del self._tasks[task]
            task.ticket = -1
            self.current = self._next()
            task.strand.parent = self.current.strand  # where a greenlet that ends goes on

        task = Task(greenlet(lambda *_: live(), self._first.strand), owner)
        self._tasks[task] = None
        self.wake(task, self.now_s)

    def sleep(self, seconds: float) -> None:
        """Until the time is over, or `wake` ends it early."""
        task, until_s = self.current, self.now_s + max(seconds, 0.0)
        if seconds > 0 and until_s == self.now_s:
            until_s = math.nextafter(until_s, math.inf)
        if not task.is_killed:
            if until_s < (self._agenda[0][0] if self._agenda else math.inf):
                self.now_s = until_s
                return
            self.wake(task, until_s)
            self.current = self._next()
            if self.current is not task:
                self.current.strand.switch()
        if task.is_killed:
            raise GreenletExit
        if self._failure and task is self._first:
            failure, self._failure = self._failure, None
            raise failure

    def wake(self, task: Task, at_s: float) -> None:
        task.ticket = next(self._tickets)
        if at_s < math.inf:
            heapq.heappush(self._agenda, (at_s, task.ticket, task))

    def kill(self, is_doomed: Callable[[object], bool]) -> None:
        """End the tasks of some owners. They unwind at once, and can neither wait nor send meanwhile."""
        for task in self._tasks:
            if is_doomed(task.owner):
                task.is_killed = True
                self.wake(task, self.now_s)
        self.sleep(0.0)

    def close(self) -> None:
        while self._tasks:
            self.kill(lambda owner: True)

    def _next(self) -> Task:
        while self._agenda:
            at_s, ticket, task = heapq.heappop(self._agenda)
            if ticket == task.ticket:
                self.now_s, task.ticket = max(self.now_s, at_s), -1
                return task
        self._failure = self._failure or RuntimeError("every emulated task is waiting for another")
        return self._first

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self.wake(self._first, self.now_s)


class Flag:
    """As `threading.Event`."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._is_set = False
        self._waiting: list[Task] = []

    def set(self) -> None:
        self._is_set = True
        while self._waiting:
            self._simulation.wake(self._waiting.pop(0), self._simulation.now_s)

    def clear(self) -> None:
        self._is_set = False

    def wait(self, timeout: float | None = None, /) -> bool:
        if not self._is_set:
            task = self._simulation.current
            self._waiting.append(task)
            try:
                self._simulation.sleep(math.inf if timeout is None else timeout)
            finally:
                if task in self._waiting:
                    self._waiting.remove(task)
        return self._is_set
