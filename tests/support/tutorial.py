"""Follows docs/tutorial.md from its second step on, taking every command and file from the page.

A `text` block straight after a command is that command's output; any other is the subscriber's.
Each of its lines must be part of a line that was printed, in order, whatever the spacing.
"""

import asyncio
import os
import re
import shlex
import signal

from tests.support.examples import text_of
from tests.support.forks import launch
from tests.support.harness import run
from tests.support.peers import PATIENCE

BLOCK = re.compile(r"(.*?)^```(\w+)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
TOKEN = re.compile(r"[A-Z]+_TOKEN")


def pattern_of(line):
    pattern = r"\s+".join(map(re.escape, line.split())).replace("…", ".*")
    return TOKEN.sub(r"(?P<\g<0>>[0-9a-f]{64})", pattern)


class TutorialReader:
    def __init__(self, program, folder, spawn):
        self.program, self.folder, self.spawn = program, folder, spawn
        self.broker = self.subscriber = None
        self.printed = ""
        self.stand_ins = {}  # The page's tokens and addresses, and the real ones.

    async def follow(self):
        steps = text_of("tutorial.md").partition("\n## 2. ")[2]
        try:
            for words, language, block in BLOCK.findall(steps):
                await self._take(words.strip(), language, block)
        finally:
            if self.subscriber:
                self.subscriber.send_signal(signal.SIGINT)
                await self.subscriber.communicate()
        assert (self.subscriber.returncode, await self.broker.stop(kill=False)) == (0, 0)

    async def _take(self, words, language, block):
        if language == "sh":
            for line in block.replace("\\\n", "").splitlines():
                await self._type(line)
        elif language != "text":
            name = re.search(r"Save this as\s+`(.+)`:$", words)[1]
            (self.folder / name).write_text(block)
        elif words or self.printed is None:
            await self._see_pushed(block)
        else:
            self._see_printed(block)

    async def _type(self, line):
        name, *arguments = (self.stand_ins.get(word, word) for word in shlex.split(line))
        if name == "cd":
            self.folder /= arguments[0]
            return
        assert name == "have-broker", line
        # Other tests run beside this one, so it leaves the default ports alone.
        env = os.environ | {"HAVE_BROKER_MLLP_PORT": "0", "HAVE_BROKER_HTTP_PORT": "0"}
        if self.broker:
            env["HAVE_BROKER_URL"] = self.broker.http_url
        if arguments[0] == "serve":
            self.broker = await self.spawn(*arguments, program=self.program, cwd=self.folder)
            self.stand_ins["mllp://127.0.0.1:2575"] = self.broker.mllp_url
            self.stand_ins["http://127.0.0.1:8575"] = self.broker.http_url
        elif arguments[0] == "subscribe":
            self.subscriber = await launch(
                *self.program, *arguments, stdout=asyncio.subprocess.PIPE, cwd=self.folder, env=env
            )
            self.printed = None
        else:
            status, self.printed, errors = await run(
                *arguments, program=self.program, cwd=self.folder, env=env
            )
            assert (status, "warning:" in errors) == (0, False), (line, self.printed, errors)

    def _see_printed(self, block):
        rest = self.printed
        for line in filter(None, block.splitlines()):
            found = re.search(pattern_of(line), rest)
            assert found, (line, self.printed)
            self.stand_ins |= found.groupdict()
            rest = rest[found.end() :]

    async def _see_pushed(self, block):
        async with asyncio.timeout(PATIENCE):
            for line in block.splitlines():
                shown = ""
                while not re.search(pattern_of(line), shown):
                    shown = (await self.subscriber.stdout.readuntil(b"\n")).decode()
