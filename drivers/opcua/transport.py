"""A session with an OPC UA server as a `Transport`: a line of JSON for each request, and one for its reply.

So a bus's turns, stops, time-outs and trace hold for it too, and a twin can take the server's place.
"""

import asyncio
import json
import logging
import queue
import threading
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from drivers.opcua.session import Message, Session
from drivers.ports import Port
from drivers.transports import SLICE_S

T = TypeVar("T")

logging.getLogger("asyncua").addHandler(logging.NullHandler())  # or its tracebacks reach the terminal


class OpcUaTransport:
    def __init__(self, port: Port) -> None:
        """Raises NotSentError."""
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda *_: None)  # whatever matters comes with a request
        self._thread = threading.Thread(target=self._loop.run_forever, name="opc-ua", daemon=True)
        self._thread.start()
        self._replies: queue.SimpleQueue[bytes | Exception] = queue.SimpleQueue()
        self._unanswered = 0
        try:
            self._session = self._wait_for(_opened(port))
        except BaseException:
            self._end()
            raise

    def write(self, data: bytes) -> None:
        self._unanswered += 1
        asyncio.run_coroutine_threadsafe(self._serve(json.loads(data)), self._loop)

    def read(self, *, wait: bool) -> bytes:
        try:
            reply = self._replies.get(wait, SLICE_S)
        except queue.Empty:
            return b""
        if isinstance(reply, Exception):
            raise ConnectionResetError(str(reply) or type(reply).__name__) from reply
        self._unanswered -= 1
        return reply

    def close(self) -> None:
        with suppress(Exception):
            self._wait_for(self._session.close(politely=not self._unanswered))
        self._end()

    async def _serve(self, request: Message) -> None:
        try:
            reply = {"n": request["n"], **await self._session.answer(request)}
            self._replies.put(json.dumps(reply).encode() + b"\r")
        except Exception as error:  # asyncua raises whatever it meets
            self._replies.put(error)

    def _wait_for(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _end(self) -> None:
        self._wait_for(_cancel_the_rest())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def fingerprint(port: Port) -> tuple[bool, str | None]:
    """Whether a server takes clients without encryption, and its certificate's. Raises NotSentError."""

    async def ask() -> tuple[bool, str | None]:
        is_open, encryption = await Session(port).offer()
        return is_open, encryption.fingerprint if encryption else None

    return asyncio.run(ask())


async def _opened(port: Port) -> Session:
    session = Session(port)
    await session.open()
    return session


async def _cancel_the_rest() -> None:
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in others:
            task.cancel()
        await asyncio.wait(others, timeout=1.0)
    await asyncio.get_running_loop().shutdown_default_executor()
