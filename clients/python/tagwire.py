"""An asyncio client for tagwire's default layout, on Google's protobuf runtime alone. Needs Python 3.11.

Copy this file, and generate code for tagwire/v1/*.proto along with your own schema:

    client = tagwire.Client("localhost", 9999, reconnect=True)
    client.on(Chat, print)
    async with client:
        roster = await client.request(Join(name="ada", room="cellar"), Roster)

A call waits for as long as it takes, so put `asyncio.timeout` around it. Cancelling a call tells the server.
"""

import asyncio
import contextlib
import functools
import inspect
import itertools
import logging
import os
import random
import struct
import sys
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from ssl import SSLContext
from typing import Any, Self, TypeVar, overload

from google.protobuf import symbol_database
from google.protobuf.message import DecodeError, Message

# protoc puts tagwire's own messages in the package tagwire.v1, which this module would otherwise hide.
__path__ = [os.path.join(folder, "tagwire") for folder in (os.path.dirname(__file__), *sys.path)]

import tagwire.v1.control_pb2 as control
import tagwire.v1.options_pb2 as options

M = TypeVar("M", bound=Message)
log = logging.getLogger("tagwire")

HEADER = struct.Struct(">II")  # payload length, type id
CALL, RESULT, FLUSH, FLUSHED, GO_AWAY, UNSUPPORTED, HEARTBEAT, CANCEL, CREDIT, CLOSING = range(0xFFFF0000, 0xFFFF000A)
CONTROL_SLACK = 32  # A control frame may be this far over the limit, so that the largest payload fits in one.
MAX_PUSH_BYTES = 64 << 20  # of pushes that wait for their handlers
MIN_DELAY, MAX_DELAY, STEADY = 0.1, 5.0, 1.0  # The back-off starts afresh after a connection that lasted STEADY.
CLOSE_TIMEOUT = 30.0


class StatusError(Exception):
    """A call failed. `code` is stable: one of tagwire's, or the application's own."""

    def __init__(self, code: str, message: str, reply: Message | None = None) -> None:
        super().__init__(f"{code}: {message}")
        self.code, self.message, self.reply = code, message, reply


class ConnectionLost(ConnectionError):
    """A connection has ended. `reason` is a code, and `final` means that the server said not to come back."""

    def __init__(self, reason: str, message: str, final: bool = False) -> None:
        super().__init__(f"the connection has ended ({reason})" + (f": {message}" if message else ""))
        self.reason, self.final = reason, final


def type_id(kind: type[Message]) -> int:
    """The message's option (tagwire.v1.id)."""
    declared: Any = kind.DESCRIPTOR.GetOptions()
    if not declared.HasExtension(options.id):
        raise TypeError(f"{kind.DESCRIPTOR.full_name} has no id; give it option (tagwire.v1.id)")
    return int(declared.Extensions[options.id])


def reply_type(kind: type[Message]) -> type[Message] | None:
    """The class that the message's option (tagwire.v1.reply) names, looked up as a field's type is."""
    declared: Any = kind.DESCRIPTOR.GetOptions()
    name: str = declared.Extensions[options.reply]
    if not name:
        return None
    scope = [] if name.startswith(".") else kind.DESCRIPTOR.full_name.split(".")
    for depth in range(len(scope), -1, -1):
        with contextlib.suppress(KeyError):
            found: type[Message] = symbol_database.Default().GetSymbol(".".join([*scope[:depth], name.lstrip(".")]))
            return found
    raise TypeError(f"{name}, the reply to {kind.DESCRIPTOR.full_name}, is unknown; import its generated module")


def _reply_in(result: control.Result, kind: type[Message] | None, may_differ: bool) -> Message | None:
    """The reply that a Result carries, if it has one and one is expected. Raises the Result's error."""
    reply = None
    if kind and result.HasField("type_id") and result.type_id == type_id(kind):
        try:
            reply = kind.FromString(result.payload)
        except DecodeError as error:
            raise StatusError("bad_payload", f"the {kind.DESCRIPTOR.full_name} does not decode") from error
    if result.HasField("error"):
        raise StatusError(result.error.code, result.error.message, reply)
    if kind and reply is None and not may_differ and result.HasField("type_id"):
        raise StatusError("unexpected_reply", f"expected a {kind.DESCRIPTOR.full_name}, got type {result.type_id}")
    return reply


class Calls:
    """What can be asked of a Client, and of the Connection that its `on_connect` is given."""

    async def _connection(self) -> "Connection":
        raise NotImplementedError

    async def send(self, message: Message) -> None:
        """Writes a plain frame, and waits while the server is behind. Only `flush` says that it was handled."""
        kind, payload = type_id(type(message)), message.SerializeToString()
        await (await self._connection())._send(kind, payload)

    @overload
    async def request(self, message: Message) -> Message | None: ...
    @overload
    async def request(self, message: Message, reply: type[M]) -> M: ...
    async def request(self, message: Message, reply: type[Message] | None = None) -> Message | None:
        """Returns the reply, of the declared type unless one is named; with neither, None once it was handled."""
        kind = reply or reply_type(type(message))
        answers = [answer async for answer in self._replies(message, kind, 0)]
        if kind and not answers:
            raise StatusError("unexpected_reply", f"expected a {kind.DESCRIPTOR.full_name}, got no reply")
        return answers[-1] if answers else None

    @overload
    def stream(self, message: Message, *, window: int = ...) -> AsyncGenerator[Message, None]: ...
    @overload
    def stream(self, message: Message, reply: type[M], *, window: int = ...) -> AsyncGenerator[M, None]: ...
    def stream(
        self, message: Message, reply: type[Message] | None = None, *, window: int = 64
    ) -> AsyncGenerator[Message, None]:
        """Yields each result. The server runs at most `window` ahead, and stops when the generator is closed."""
        kind = reply or reply_type(type(message))
        if kind is None:
            raise TypeError(f"{message.DESCRIPTOR.full_name} declares no reply; name the type of its results")
        if window < 1:
            raise ValueError(f"window must be at least 1, not {window}")
        return self._replies(message, kind, window)

    async def _replies(self, message: Message, kind: type[M] | None, window: int) -> AsyncGenerator[M, None]:
        call = control.Call(type_id=type_id(type(message)), payload=message.SerializeToString(), window=window)
        async with contextlib.aclosing((await self._connection())._call(call)) as results:
            async for result in results:
                # A request's handler may send other types before its answer.
                reply = _reply_in(result, kind, may_differ=result.more and not window)
                if kind and isinstance(reply, kind):
                    yield reply

    async def flush(self) -> control.Flushed:
        """Waits until the server has finished every earlier message. The totals are those of this connection."""
        return await (await self._connection())._flush()


class Connection(Calls):
    """One socket: its frames, its open calls and its heartbeats."""

    def __init__(self, client: "Client", reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._client, self._reader, self._writer = client, reader, writer
        self._ids = itertools.count(1)
        self._open: dict[int, asyncio.Queue[Any]] = {}  # The answers to each call and flush, and at the end None.
        self._sent = self._confirmed = 0
        self._heard = self._wrote = time.monotonic()
        self._interval = client.heartbeat or 0.0
        self._timeout = 3 * self._interval
        self._timer: asyncio.TimerHandle | None = None
        self._half_closed = False
        self.going_away = False
        self.error: ConnectionLost | None = None
        self.reading = asyncio.create_task(self._read())
        if self._interval:
            self._control(HEARTBEAT, control.Heartbeat(interval_ms=max(1, round(self._interval * 1000))))
            self._beat()

    @property
    def unconfirmed(self) -> int:
        """How many plain frames no flush has covered."""
        return self._sent - self._confirmed

    async def _connection(self) -> Self:
        if self.error:
            raise self.error
        return self

    def _write(self, kind: int, payload: bytes) -> None:
        if not (self._half_closed or self._writer.is_closing()):
            self._writer.write(HEADER.pack(len(payload), kind) + payload)
        self._wrote = time.monotonic()

    def _control(self, kind: int, message: Message) -> None:
        self._write(kind, message.SerializeToString())

    async def _send(self, kind: int, payload: bytes) -> None:
        self._write(kind, payload)
        self._sent += 1
        try:
            await self._writer.drain()
        except OSError:
            await asyncio.wait([self.reading])  # It may still read the server's reason.
        await asyncio.sleep(0)  # drain need not yield, and a loop of sends must not starve the reader.
        await self._connection()

    async def _answer(self, key: int) -> Any:
        return await self._open[key].get() or await self._connection()

    async def _call(self, call: control.Call) -> AsyncGenerator[control.Result, None]:
        key = call.call_id = next(self._ids) % 2**32
        self._open[key] = asyncio.Queue()
        more, taken = True, 0
        try:
            self._control(CALL, call)
            while more:
                result: control.Result = await self._answer(key)
                more, taken = result.more, taken + 1
                if more and call.window and 2 * taken >= call.window:
                    self._control(CREDIT, control.Credit(call_id=key, count=taken))
                    taken = 0
                yield result
        finally:
            del self._open[key]
            if more:
                self._control(CANCEL, control.Cancel(call_id=key))

    async def _flush(self) -> control.Flushed:
        key, sent = next(self._ids) % 2**32, self._sent
        self._open[key] = asyncio.Queue()
        try:
            self._control(FLUSH, control.Flush(token=key))
            flushed: control.Flushed = await self._answer(key)
        finally:
            del self._open[key]
        self._confirmed = max(self._confirmed, sent)
        return flushed

    def _beat(self) -> None:
        if self._timer:
            self._timer.cancel()
        now = time.monotonic()
        if not self._interval or self.error or self._half_closed:
            return
        if now - self._heard >= self._timeout:
            self.abort(ConnectionLost("silent", f"nothing came for {self._timeout:g} s"))
            return
        if now - self._wrote >= self._interval:
            self._write(HEARTBEAT, b"")
        due = min(self._heard + self._timeout, self._wrote + self._interval) - now
        # By way of call_soon, so that input which came while the loop was busy is seen first.
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(due, loop.call_soon, self._beat)

    async def _read(self) -> None:
        buffer = bytearray()
        try:
            while chunk := await self._reader.read(1 << 16):
                self._heard = time.monotonic()
                buffer += chunk
                while len(buffer) >= HEADER.size and not self.error:
                    size, kind = HEADER.unpack_from(buffer)
                    if size > self._client.max_frame_bytes + (CONTROL_SLACK if kind >= CALL else 0):
                        raise ConnectionLost("frame_too_large", f"a frame of {size} bytes is over max_frame_bytes")
                    end = HEADER.size + size
                    if len(buffer) < end:
                        break
                    self._receive(kind, bytes(buffer[HEADER.size : end]))
                    del buffer[:end]
            reason = "truncated_frame" if buffer else "shutdown" if self.going_away else "end"
            self.abort(ConnectionLost(reason, "the server closed it"))
        except ConnectionLost as error:
            self.abort(error)
        except DecodeError as error:
            self.abort(ConnectionLost("bad_control_frame", str(error)))
        except OSError as error:
            self.abort(ConnectionLost("reset", str(error)))

    def _receive(self, kind: int, payload: bytes) -> None:
        """Control ids that are not named here are from a later version, and ask nothing of this one."""
        if kind < CALL:
            self._client._queue_push(kind, payload)
        elif kind == RESULT:
            result = control.Result.FromString(payload)
            if result.call_id in self._open:
                self._open[result.call_id].put_nowait(result)
        elif kind == FLUSHED:
            flushed = control.Flushed.FromString(payload)
            if flushed.token in self._open:
                self._open[flushed.token].put_nowait(flushed)
        elif kind == GO_AWAY:
            self.going_away = True
        elif kind == CLOSING:
            closing = control.Closing.FromString(payload)
            raise ConnectionLost(closing.reason.code or "closed", closing.reason.message, closing.final)
        elif kind == HEARTBEAT and self._interval and (times := control.Heartbeat.FromString(payload)).interval_ms:
            self._interval = times.interval_ms / 1000
            self._timeout = times.timeout_ms / 1000 or 3 * self._interval
            self._beat()
        elif kind == UNSUPPORTED and self._interval and control.Unsupported.FromString(payload).type_id == HEARTBEAT:
            log.warning("the server has no heartbeats, so its silence will not be noticed")
            self._interval = 0.0

    async def finish(self) -> None:
        """Half-closes, and reads to the end. asyncio cannot half-close TLS, so there a flush collects the replies."""
        with contextlib.suppress(OSError):
            if self._writer.can_write_eof():
                self._half_closed = True
                self._writer.write_eof()
            elif not self.error:
                await self._flush()
                self._writer.close()
        await asyncio.wait([self.reading])

    def abort(self, error: ConnectionLost) -> None:
        """Closes at once, and fails what is open. The first reason stands."""
        if self.error:
            return
        self.error = error
        self._beat()
        self._writer.transport.abort()
        for answers in self._open.values():
            answers.put_nowait(None)


class Client(Calls):
    """A connection to a server, or with `reconnect` a succession of them. Calls wait while it is dialling.

    `heartbeat` is an interval in seconds, or None; silence for three of them ends a connection. `on_connect` is awaited
    on each connection before other traffic: log in there, through the Connection that it is given.
    """

    def __init__(
        self,
        host: str = "localhost",
        port: int = 9999,
        *,
        ssl: SSLContext | bool | None = None,
        heartbeat: float | None = 15.0,
        reconnect: bool = False,
        on_connect: Callable[[Connection], Awaitable[object]] | None = None,
        on_disconnect: Callable[[ConnectionLost], object] | None = None,
        connect_timeout: float = 10.0,
        max_frame_bytes: int = 4 << 20,
    ) -> None:
        self.heartbeat, self.max_frame_bytes = heartbeat, max_frame_bytes
        self._open_socket = functools.partial(asyncio.open_connection, host, port, ssl=ssl)
        self._reconnect, self._connect_timeout = reconnect, connect_timeout
        self._on_connect, self._on_disconnect = on_connect, on_disconnect
        self._handlers: dict[int, tuple[type[Message], Callable[[Any], object]]] = {}
        self._unhandled: set[int] = set()
        self._pushes: asyncio.Queue[tuple[int, bytes] | None] = asyncio.Queue()
        self._push_bytes = self._doubtful = 0
        self._current: Connection | None = None
        self._changed = asyncio.Event()
        self._ended: ConnectionLost | None = None
        self._closing = False
        self._tasks: list[asyncio.Task[None]] = []

    def on(self, kind: type[M], handler: Callable[[M], object]) -> None:
        """Handles a type that the server pushes. Handlers run one at a time, and may be coroutines that make calls."""
        self._handlers[type_id(kind)] = (kind, handler)

    async def connect(self) -> Self:
        """The first dial, which is not retried."""
        if self._tasks:
            raise RuntimeError("this client has already connected; make a new one")
        self._current = await self._dial()
        self._tasks = [asyncio.create_task(self._keep(self._current)), asyncio.create_task(self._handle_pushes())]
        return self

    async def __aenter__(self) -> Self:
        return await self.connect()

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def flush(self) -> control.Flushed:
        """As a Connection's; but the first one after a loss raises, if that left messages unconfirmed."""
        flushed = await super().flush()
        doubtful, self._doubtful = self._doubtful, 0
        if doubtful:
            raise ConnectionLost("unconfirmed", f"{doubtful} messages may be lost; send them again")
        return flushed

    async def wait_closed(self) -> ConnectionLost | None:
        """Waits until the client has ended for good. Returns why, or None after `close`."""
        await asyncio.wait(self._tasks)
        return None if self._closing else self._ended

    async def close(self) -> None:
        """Sends what is written, and reads to the end. Pushes that have come are still handled."""
        if not (self._current and self._tasks):
            return
        self._closing = self._closing or not self._ended
        closed = ConnectionLost("closed", "the client has been closed")
        self._end(closed)
        keeper, handlers = self._tasks
        keeper.cancel()
        try:
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await self._current.finish()
        finally:
            self._current.abort(closed)
            self._pushes.put_nowait(None)
        if asyncio.current_task() is not handlers:
            await self.wait_closed()

    async def _connection(self) -> Connection:
        if not self._current:
            raise RuntimeError("the client is not connected; use `async with`, or await connect()")
        while not self._ended and (self._current.error or self._current.going_away):
            if not self._reconnect:
                raise self._current.error or ConnectionLost("shutdown", "the server is shutting down")
            self._changed.clear()
            await self._changed.wait()
        if self._ended:
            raise self._ended
        return self._current

    async def _dial(self) -> Connection:
        async with asyncio.timeout(self._connect_timeout):
            connection = Connection(self, *await self._open_socket())
            try:
                if self._on_connect:
                    await self._on_connect(connection)
            except BaseException as error:
                connection.abort(ConnectionLost("connect_failed", "on_connect did not finish"))
                if connection.error and connection.error.final and isinstance(error, StatusError):
                    raise connection.error from error
                raise
            return connection

    async def _keep(self, connection: Connection) -> None:
        delay = MIN_DELAY
        while True:
            started = time.monotonic()
            await asyncio.wait([connection.reading])
            lost = connection.error
            assert lost
            self._doubtful += connection.unconfirmed
            try:
                if self._on_disconnect:
                    self._on_disconnect(lost)
            except Exception:
                log.exception("on_disconnect failed")
            if time.monotonic() - started > STEADY:
                delay = MIN_DELAY
            while self._reconnect and not lost.final and connection.error:
                await asyncio.sleep(delay * random.uniform(0.5, 1))
                delay = min(2 * delay, MAX_DELAY)
                try:
                    connection = self._current = await self._dial()
                    break
                except Exception as error:  # noqa: BLE001 (on_connect may raise anything)
                    log.warning("could not reconnect: %r", error)
                    lost = error if isinstance(error, ConnectionLost) else lost
            else:
                self._end(lost)
                self._pushes.put_nowait(None)
                return
            self._changed.set()

    def _end(self, error: ConnectionLost) -> None:
        self._ended = self._ended or error
        self._changed.set()

    def _queue_push(self, kind: int, payload: bytes) -> None:
        # Pausing the reader instead would hold back the answer that a handler may be waiting for.
        if self._push_bytes > MAX_PUSH_BYTES:
            raise ConnectionLost("slow_reader", "the push handlers are too far behind; use a stream")
        self._push_bytes += len(payload) + 128
        self._pushes.put_nowait((kind, payload))

    async def _handle_pushes(self) -> None:
        while push := await self._pushes.get():
            kind, payload = push
            self._push_bytes -= len(payload) + 128
            if kind in self._handlers:
                message_class, handler = self._handlers[kind]
                try:
                    outcome = handler(message_class.FromString(payload))
                    if inspect.isawaitable(outcome):
                        await outcome
                except Exception:
                    log.exception("a pushed %s failed", message_class.DESCRIPTOR.full_name)
            elif kind not in self._unhandled and len(self._unhandled) < 256:
                self._unhandled.add(kind)
                log.warning("the server pushes type %d, which has no handler", kind)
