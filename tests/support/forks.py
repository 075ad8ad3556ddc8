"""Starts `have-broker` without paying for its imports, which take most of a short command's time.

One parent imports the whole package once, and forks for each command. The command is still a
process of its own, with its own streams, folder, environment, signals and exit status.
"""

import asyncio
import atexit
import gc
import importlib
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
from asyncio.subprocess import PIPE
from functools import cache
from pathlib import Path

BROKER = (sys.executable, "-m", "broker")
_READ_AT_START = ("PYTHON", "LANG", "LC_", "TZ")  # These variables come too late for a fork.


async def launch(*command, **options):
    """As `asyncio.create_subprocess_exec`. It forks where that comes to the same."""
    command = [str(word) for word in command]
    env = dict(os.environ if options.get("env") is None else options["env"])
    streams = [options.get(name) for name in ("stdin", "stdout", "stderr")]
    if (
        sys.platform == "linux"
        and tuple(command[:3]) == BROKER
        and set(options) <= {"stdin", "stdout", "stderr", "cwd", "env"}
        and set(streams) <= {None, PIPE}
        and _read_at_start(env) == _FIRST_ENVIRONMENT
    ):
        folder = str(Path(options.get("cwd") or ".").resolve())
        return await Fork().start(command[3:], folder, env, streams)
    return await asyncio.create_subprocess_exec(*command, **options)


def _read_at_start(env):
    return {name: value for name, value in env.items() if name.startswith(_READ_AT_START)}


_FIRST_ENVIRONMENT = _read_at_start(os.environ)


class Fork:
    """The part of `asyncio.subprocess.Process` that tests use."""

    returncode = stdin = stdout = stderr = None

    async def start(self, arguments, folder, env, streams):
        control, theirs = socket.socketpair()
        given = [theirs.detach()]
        for number, name in enumerate(("stdin", "stdout", "stderr")):
            if streams[number] is None:
                given.append(os.dup(number))
            else:
                given.append(await self._pipe(name))
        socket.send_fds(_parent(), [b"."], given)
        for descriptor in given:
            os.close(descriptor)
        news, request = await asyncio.open_connection(sock=control)
        request.write(json.dumps([arguments, folder, env]).encode() + b"\n")
        self.pid = int(await news.readline())
        self._ending = asyncio.create_task(self._end(news, request))
        return self

    async def _pipe(self, name):
        """Keeps our end under that name, and returns the other."""
        loop, (reading, writing) = asyncio.get_running_loop(), os.pipe()
        reader = asyncio.StreamReader()
        protocol = asyncio.StreamReaderProtocol(reader)
        if name == "stdin":
            transport, _ = await loop.connect_write_pipe(lambda: protocol, os.fdopen(writing, "wb"))
            self.stdin = asyncio.StreamWriter(transport, protocol, None, loop)
            return reading
        await loop.connect_read_pipe(lambda: protocol, os.fdopen(reading, "rb"))
        setattr(self, name, reader)
        return writing

    async def _end(self, news, request):
        try:
            self.returncode = int(await news.readline())
        finally:
            request.close()

    async def wait(self):
        await asyncio.shield(self._ending)
        return self.returncode

    async def communicate(self, data=None):
        async def read(stream):
            return await stream.read() if stream else None

        if self.stdin:
            self.stdin.write(data or b"")
            self.stdin.close()
        out, err, _ = await asyncio.gather(read(self.stdout), read(self.stderr), self.wait())
        return out, err

    def send_signal(self, number):
        if self.returncode is not None:
            raise ProcessLookupError
        os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@cache
def _parent():
    """The socket that takes each command's streams. The parent ends when it closes."""
    ours, theirs = socket.socketpair()
    env = {k: v for k, v in os.environ.items() if not k.startswith(_READ_AT_START)}
    with theirs:
        parent = subprocess.Popen(
            [sys.executable, "-m", __name__, str(theirs.fileno())],
            cwd=Path(__file__).parents[2],
            env=env | _FIRST_ENVIRONMENT,
            pass_fds=[theirs.fileno()],
            stdin=subprocess.PIPE,  # Python sets up a stream by its kind, and most will be pipes.
            stdout=subprocess.PIPE,
        )
    atexit.register(parent.communicate)
    atexit.register(ours.close)
    return ours


# What follows runs in the parent and in its forks.


def _import_everything():
    from fastapi import FastAPI

    import broker
    from broker.web import application

    for module in pkgutil.walk_packages(broker.__path__, "broker."):
        if not module.name.endswith(("__main__", "pytest_plugin")):
            importlib.import_module(module.name)
    for name in ("rich.console", "rich.table", "rich.progress"):
        importlib.import_module(name)
    FastAPI(routes=application._routes().routes).openapi()  # This makes FastAPI prepare them.
    gc.freeze()


def _await_command(requests):
    """Returns only in a new fork, with the descriptors that were sent for it."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while given := socket.recv_fds(requests, 1, 4)[1]:
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            requests.close()
            return given
        for descriptor in given:
            os.close(descriptor)
    os._exit(0)


def _become_command(control, *streams):
    """Forks again: one stays to report the exit status, and the other returns as the command."""
    with socket.socket(fileno=control) as connection, connection.makefile("rb") as request:
        arguments, folder, env = json.loads(request.readline())
        if pid := os.fork():
            try:
                for descriptor in streams:
                    os.close(descriptor)
                connection.sendall(b"%d\n" % pid)
                connection.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            finally:
                os._exit(0)
    for number, descriptor in enumerate(streams):
        os.dup2(descriptor, number)
        os.close(descriptor)
    # The parent's own was a file, so that its failures are seen, and Python remembers the kind.
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = arguments


def _exit_at_once():
    """Runs after every other exit handler. Taking the modules apart would outlast most commands."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


if __name__ == "__main__":
    status = 1  # That of an exception which nothing catches.
    atexit.register(_exit_at_once)
    _import_everything()
    _become_command(*_await_command(socket.socket(fileno=int(sys.argv[1]))))
    try:
        importlib.import_module("broker.__main__")
        status = 0
    except SystemExit as ending:
        status = ending.code or 0
