"""A port and the rules of its line: one exchange at a time, silence between frames, echoes, late replies."""

import itertools
import math
import os
import re
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Generic, Literal, TypeVar

from drivers import transports
from drivers.errors import NoReplyError, NotSentError, Problem, ProtocolError, RefusalError, SettingsError
from drivers.host import THIS_PC, Host
from drivers.interface import DeviceError
from drivers.overdue import Overdue
from drivers.ports import Access, Line, Port, parse_port
from drivers.redial import Redial
from drivers.symptoms import LONGEST_SETTLE_S, Symptoms
from drivers.tenants import Tenants
from drivers.transports import LINK_ERRORS, Transport
from drivers.turns import Turns

T = TypeVar("T")

DEFAULT_TIMEOUT_S = 0.5
MAX_REPLY_BYTES = 4096
_ECHO_ENDS_S = 0.1  # an echo that has begun goes on sooner than this, through any adapter
_GRACE_S = 0.2  # how long an exchange may keep a stop waiting


@dataclass(slots=True)
class Request(Generic[T]):
    """Bytes to send, and how to know their answer.

    `parse` is given all that has arrived so far, and returns None until that holds the answer.
    `sender` is whatever in a reply shows who sent it; requests with equal senders could be given
    each other's late replies. `work_s` is how long the device is known to think before it answers.
    `copy` says who may rightly send these very bytes back: as its "answer", or as the device's own "echo".
    """

    data: bytes
    parse: Callable[[bytes], T | None]
    sender: Hashable = None
    numbered: bool = False  # the reply carries the request's number, so a late one does no harm
    work_s: float = 0.0
    gap_s: float = 0.0  # the silence needed before it
    linger_s: float = 0.0  # the silence that shows a reply has ended, if more may follow the answer
    copy: Literal["answer", "echo"] | None = None


class Bus:
    """One port, shared by the devices on it. Making one sends nothing and opens nothing.

    `timeout_s` is how long to wait for a reply. `max_delay_s` is the latest that one can ever come,
    by default twice that: a device that missed its time-out is not asked again before then.
    `gap_s` is a pause before each request, and `settle_s` one after opening the port.
    `echo` declares an adapter that hears itself. `trace` is given a line for all that passes.
    An OPC UA server may need the fingerprint of its `certificate`, and a login from the `environment`.
    `host` is the PC whose clock and ports it uses.
    """

    def __init__(
        self,
        port: str,
        *,
        baud: int | None = None,
        format: str | None = None,
        timeout_s: float | None = None,
        max_delay_s: float | None = None,
        gap_s: float = 0.0,
        settle_s: float = 0.0,
        echo: bool = False,
        certificate: str | None = None,
        username_env: str | None = None,
        password_env: str | None = None,
        environment: Mapping[str, str] = os.environ,
        trace: Callable[[str], None] | None = None,
        host: Host = THIS_PC,
    ) -> None:
        self.port = port
        is_opc_ua = port.lower().startswith("opc.tcp:")
        usual_s = Access.timeout_s if is_opc_ua else DEFAULT_TIMEOUT_S
        self.timeout_s = usual_s if timeout_s is None else timeout_s
        self.max_delay_s = 2 * self.timeout_s if max_delay_s is None else max_delay_s
        self.gap_s, self.settle_s = gap_s, settle_s
        self._baud, self._format = baud, None if format is None else format.upper()
        pinned = certificate and re.sub("[: ]", "", certificate).lower()
        access = Access(self.timeout_s, pinned, username_env, password_env, environment)
        problems = self._problems() + access.problems(is_opc_ua=is_opc_ua)
        try:
            self._port = replace(parse_port(port), access=access)
        except SettingsError as error:
            problems = error.problems + problems
        if problems:
            raise SettingsError(problems)
        self._echo_declared, self._echo_heard = echo, False
        self._trace, self._host = trace, host
        self._tenants = Tenants(self._baud, self._format, is_networked=self._port.networked)
        self._turns = Turns(host)
        self._transport: Transport | None = None
        self._adapter = self._port.name if self._port.kind == "usb" else None
        self._openings = 0
        self._numbers = itertools.count(1)  # of requests, in protocols that number them
        self._tap: Callable[[str], None] | None = None
        self._redial = Redial() if self._port.kind in ("tcp", "rtu+tcp") else None
        self._symptoms = Symptoms()
        self._quiet_since = -math.inf
        self._overdue = Overdue()
        self._reply = b""  # that held the latest answer
        self._listeners: list[Callable[[bytes], None]] = []

    def open(self) -> None:
        """Take the port for this program alone. Raises DeviceError, or PortBusyError if another has it."""
        with self._turns:
            self._open()

    def close(self) -> None:
        """Let go of the port. The next exchange opens it again."""
        with self._turns:
            self._close()

    def __enter__(self) -> "Bus":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def echoes(self) -> bool:
        """Whether the adapter was last heard to repeat what it sends."""
        return self._echo_heard

    @property
    def line(self) -> Line:
        """The line's settings: those given, or else the devices' factory settings."""
        return self._tenants.line

    # The rest is for drivers.link, through which every driver speaks.

    def _problems(self) -> list[Problem]:
        problems: list[Problem] = []
        if self._baud is not None and not 50 <= self._baud <= 4_000_000:
            problems.append((("baud",), f"{self._baud} is no baud rate; usual ones are 9600 and 19200"))
        if self._format is not None and not re.fullmatch("[78][NEO][12]", self._format):
            cure = 'give data bits, parity (N, E or O) and stop bits, like "8N2"'
            problems.append((("format",), f'"{self._format}" is not a format; {cure}'))
        if not 0 < self.timeout_s <= 60:
            problems.append((("timeout_s",), "must be above 0 s and at most 60 s"))
        elif not self.timeout_s <= self.max_delay_s <= 120:
            problems.append((("max_delay_s",), f"must be from the time-out ({self.timeout_s:g} s) to 120 s"))
        for key, pause_s, most_s in (("gap", self.gap_s, 2), ("settle", self.settle_s, LONGEST_SETTLE_S)):
            if not 0 <= pause_s <= most_s:
                problems.append(((key,), f"must be from 0 s to {most_s} s"))
        return problems

    def _open(self) -> Transport:
        if self._transport is not None and not (self._redial and self._redial.is_due):
            return self._transport
        is_redial = self._transport is not None
        self._close()
        try:
            is_local = self._host is THIS_PC and not self._port.networked
            self._transport = self._open_serial() if is_local else self._host.open(self._port, self.line)
        except DeviceError as error:
            self._note(f"not opened: {error}")
            raise
        self._openings += not is_redial
        self._note("opened" if self._port.networked else f"opened at {self.line}")
        self._symptoms.opened(self._host.now())
        if self._redial:
            self._redial.connected(self._host.now())
        self._host.sleep(self.settle_s)
        return self._transport

    def _open_serial(self) -> Transport:
        name = transports.find_adapter(self._adapter) if self._adapter else self._port.name
        transport = self._host.open(Port("serial", name), self.line)
        if not self._openings and not self._adapter and not transports.is_pseudo_terminal(name):
            # An adapter may come back from an unplug under another name, so remember which one it is.
            adapters = transports.usb_adapters()
            number = adapters.get(name) or adapters.get(os.path.realpath(name))
            self._adapter = number if list(adapters.values()).count(number or "") == 1 else None
        return transport

    def _close(self) -> None:
        if self._transport is not None:
            transport, self._transport = self._transport, None
            transport.close()
            self._note("closed")

    def _exchange(self, request: Request[T], permit: Callable[[], None]) -> T:
        """Send a request once and return its answer. `permit` may veto it at the last moment."""
        may_jump = self._turns.urgent
        # A simple gateway can give a late reply the number and the unit of whichever request came last.
        from_anyone = self._port.kind == "tcp" and not may_jump
        while True:
            with self._turns:
                wait_s = self._overdue.wait_s(request.sender, self._host.now(), from_anyone=from_anyone)
                if wait_s <= 0:
                    return self._transact(request, permit, self.timeout_s)
                if may_jump:
                    may_jump = False
                    if (answer := self._jump(request, permit)) is not None:
                        return answer
                    continue
            self._host.sleep(wait_s)  # without the line, which other devices may use meanwhile

    def _jump(self, request: Request[T], permit: Callable[[], None]) -> T | None:
        """A stop cannot wait for a late reply to pass. Its answer counts unless it may be another's."""
        answer, rivals = None, {b""}
        with suppress(NoReplyError, ProtocolError, RefusalError):
            answer = self._transact(request, permit, min(self.timeout_s, _GRACE_S))
            rivals = self._overdue.rivals(request.sender, self._reply)
        if rivals:  # its own reply may be still to come
            self._doubt(request, self._host.now())
        return answer if rivals <= {request.data} else None

    def _transact(self, request: Request[T], permit: Callable[[], None], timeout_s: float) -> T:
        transport = self._ready_for(request)
        permit()
        self._note(">", request.data)
        try:
            sent = self._host.now()
            transport.write(request.data)
            try:
                answer = self._listen(transport, request, sent, timeout_s)
            except RefusalError:
                self._answered(request, sent)
                raise
            except BaseException:
                self._doubt(request, sent)
                raise
            finally:
                self._quiet_since = self._host.now()
            self._answered(request, sent)
            if request.copy == "echo":  # it may have had no answer to wait for, and still be on its way out
                self._quiet_since = max(self._quiet_since, sent + self._wire_s(len(request.data)))
            if request.linger_s:
                self._linger(transport, request.linger_s)
        except LINK_ERRORS as error:
            raise NoReplyError(self._lose(error, "after")) from error
        return answer

    def _linger(self, transport: Transport, silence_s: float) -> None:
        try:
            self._clear(transport, silence_s, patience_s=2.0)
        except LINK_ERRORS as error:  # the answer stands
            self._lose(error, "before")

    def _ready_for(self, request: Request[T]) -> Transport:
        while True:
            transport = self._open()
            try:
                if not request.numbered or self.gap_s:
                    self._clear(transport, max(request.gap_s, self.gap_s))
            except LINK_ERRORS as error:
                cause = self._lose(error, "before")
                if self._transport is None:
                    raise NotSentError(cause) from error
            else:
                return transport

    def _answered(self, request: Request[T], sent: float) -> None:
        self._symptoms.answered(request.data, sent)
        if self._redial:
            self._redial.answered()

    def _missed(self, request: Request[T], reply: bytes) -> NoReplyError | ProtocolError:
        self._symptoms.missed(request.data, request.parse, reply)
        if self._redial and not reply:
            self._redial.unanswered(self._host.now(), is_a_stop=self._turns.urgent)
        if self._port.kind == "opc.tcp":
            if self._symptoms.misses > 1 or self._turns.urgent:
                self._close()  # asyncua's client does not recover from a stall
            return NoReplyError(f"{self.port}: no reply within {self.timeout_s:g} s; check the server")
        if cure := self._symptoms.lateness(self.max_delay_s):
            return NoReplyError(f"{self.port}: no reply in {self.timeout_s:g} s, but one came later; {cure}")
        if reply:
            return ProtocolError(f"{self.port}: garbled reply {_show(reply[:40])}; {self._cure}")
        cure = "check the device's power and address"
        if not self._port.networked:
            cure = "check the device's power, cable (A and B swapped?) and address"
            cure += f", and that it uses {self.line}"
        return NoReplyError(
            "; ".join(filter(None, (f"{self.port}: no reply", cure, self._symptoms.deafness())))
        )

    def _clear(self, transport: Transport, gap_s: float, patience_s: float = _GRACE_S) -> None:
        """Discard what came unasked, let a message in progress end, and keep the gap between frames."""
        give_up = self._host.now() + patience_s
        unfinished, seen = False, b""
        while True:
            if (pause_s := self._quiet_since + gap_s - self._host.now()) > 0:
                self._host.sleep(pause_s)
            if not (stale := self._receive(transport, "<<", wait=unfinished)):
                return
            self._quiet_since, seen = self._host.now(), seen + stale
            self._symptoms.overheard(seen[-MAX_REPLY_BYTES:])
            if self._quiet_since > give_up or self._turns.stop_waiting:
                return
            unfinished = not stale.endswith((b"\r", b"\n"))

    def _listen(self, transport: Transport, request: Request[T], sent: float, timeout_s: float) -> T:
        heard, listened_s, grew_s, last = b"", 0.0, 0.0, sent
        while True:
            reply = self._without_echo(request, heard, has_paused=listened_s - grew_s > _ECHO_ENDS_S)
            if reply is not None and (answer := request.parse(reply)) is not None:
                self._reply = reply
                return answer
            wire_s = self._wire_s(len(request.data) + len(heard))
            if listened_s > timeout_s + request.work_s + wire_s:
                raise self._missed(request, heard if reply is None else reply)
            if last - sent > _GRACE_S + wire_s and self._turns.stop_waiting:
                raise NoReplyError(f"{self.port}: gave up waiting for a reply, to stop a pump")
            heard += (news := self._receive(transport, "<", wait=True))
            if len(heard) > MAX_REPLY_BYTES and self._port.kind != "opc.tcp":
                raise ProtocolError(f"{self.port}: the reply ran past {MAX_REPLY_BYTES} bytes; {self._cure}")
            # Time in which the PC kept this thread from running is not held against the device.
            now = self._host.now()
            listened_s, last = listened_s + min(now - last, 2 * transports.SLICE_S), now
            grew_s = listened_s if news else grew_s

    def _without_echo(self, request: Request[T], heard: bytes, *, has_paused: bool) -> bytes | None:
        """What the device sent, or None while all that was heard could be the start of an echo."""
        if request.copy == "echo":
            return heard
        if request.copy == "answer" and not (self._echo_declared or self._echo_heard):
            return heard
        if request.data.startswith(heard) and heard != request.data:
            # The reply to a Modbus write of several registers can happen to be the start of its request.
            return heard if heard and has_paused and not (self._echo_declared or self._echo_heard) else None
        before, echo, after = heard.partition(request.data)
        if request.copy == "answer":
            return after
        if before[-1:].isalnum() and re.fullmatch(rb"[ -~]+\r\n?", echo):
            # A line that only ends like the request, as *ER does like R.
            before, echo, after = heard, b"", b""
        self._echo_heard = bool(echo)
        return before + after

    @property
    def _cure(self) -> str:
        if self._port.networked:
            return "check the driver, and tcp:// against rtu+tcp://"
        return f"check the driver, the cable's shield and termination, and that the device uses {self.line}"

    def _wire_s(self, size: int) -> float:
        return 0.0 if self._port.networked else min(size, 300) * self.line.character_s

    def _doubt(self, request: Request[T], sent: float) -> None:
        if not request.numbered:
            until = sent + self._wire_s(len(request.data)) + request.work_s + self.max_delay_s
            self._overdue.add(request.sender, request.data, request.parse, until)

    def _receive(self, transport: Transport, mark: str, *, wait: bool) -> bytes:
        if data := transport.read(wait=wait):
            self._note(mark, data)
            for listener in self._listeners:
                listener(data)
        return data

    def _lose(self, error: Exception, when: str) -> str:
        self._note(f"lost {when} a request: {error}")
        if not (self._redial and self._redial.hung_up()):
            self._close()
        return f"{self.port}: the link was lost ({error}); check the cable; it is reopened when it is back"

    def _note(self, what: str, data: bytes | None = None) -> None:
        for keep in (self._trace, self._tap):
            if keep:
                with suppress(OSError):  # a full disk must not look like a lost link
                    keep(what if data is None else f"{what} {_show(data)}")


def _show(data: bytes) -> str:
    """Text protocols as quoted text and binary ones in hex, safe to print either way."""
    if re.fullmatch(rb"[ -~\r\n\x02\x03\x1b]*", data):
        return repr(data)[1:]
    return data.hex(" ").upper()
