"""Follows docs/tutorial.md from its second step on, taking all that it does from the page.

The words between the blocks are followed in a browser, as far as they fit a pattern of `STEPS`.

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
from tests.support.people import PASSWORD

BLOCK = re.compile(r"(.*?)^```(\w+)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
LABEL = r"\*\*([^*]+)\*\*"
STEPS = {
    "open": r"Open the link in (your browser|a private window)",
    "go_back": r"Go back to your own window",
    "fill": rf"(?:`([^`]+)`|password) in {LABEL}",
    "press": rf"[Pp]ress {LABEL}",
    "copy": rf"Copy the {LABEL}",
    "upload": rf"[Gg]ive `([^`]+)` to {LABEL}",
    "read": r"says “([^”]+)”",
}


def pattern_of(line):
    return r"\s+".join(map(re.escape, line.split())).replace("…", ".*")


class TutorialReader:
    def __init__(self, program, folder, spawn, page):
        self.program, self.folder, self.spawn = program, folder, spawn
        self.broker = self.subscriber = None
        self.printed = ""
        self.stand_ins = {}  # The page's addresses, and the real ones.
        self.own_window = self.window = page
        self.link = ""

    async def follow(self):
        steps = text_of("tutorial.md").partition("\n## 2. ")[2]
        try:
            for words, language, block in BLOCK.findall(steps):
                await self._browse(words)
                await self._take(words.strip(), language, block)
            await self._browse(steps.rpartition("```")[2])
        finally:
            if self.subscriber:
                self.subscriber.send_signal(signal.SIGINT)
                await self.subscriber.communicate()
        assert (self.subscriber.returncode, await self.broker.stop(kill=False)) == (0, 0)

    async def _browse(self, words):
        words = " ".join(words.split())
        found = [(m, name) for name, pattern in STEPS.items() for m in re.finditer(pattern, words)]
        for match, name in sorted(found, key=lambda each: each[0].start()):
            await getattr(self, f"_{name}")(*match.groups())

    async def _open(self, where):
        if where == "a private window":
            self.window = await self.window.context.browser.new_page()
        await self.window.goto(f"{self.broker.http_url}/#{self.link.partition('#')[2]}")

    async def _go_back(self):
        self.window = self.own_window

    async def _fill(self, text, label):
        await self.window.get_by_label(label, exact=True).fill(text or PASSWORD)

    async def _press(self, words):
        """A button may have a second line, or a count, after its words."""
        name = re.compile(rf"^{re.escape(words)}($| [A-Z0-9])")
        button, link = (self.window.get_by_role(role, name=name) for role in ("button", "link"))
        target = button.or_(link).or_(self.window.locator("summary", has_text=name))
        address = await target.get_attribute("href")
        leaves = address and not self.window.url.endswith(address)
        shown = await self.window.query_selector("main > *")
        await target.click()
        if leaves:  # The page that is going may have a box with the same label as the next.
            await shown.wait_for_element_state("hidden")

    async def _copy(self, label):
        self.link = await self.window.get_by_label(label).input_value()

    async def _upload(self, name, label):
        async with self.window.expect_file_chooser() as chooser:
            await self.window.get_by_text(label, exact=True).click()
        await (await chooser.value).set_files(self.folder / name)

    async def _read(self, words):
        await self.window.get_by_text(words).wait_for()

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
        if arguments[0] == "serve":
            self.broker = await self.spawn(*arguments, program=self.program, cwd=self.folder)
            self.stand_ins["mllp://127.0.0.1:2575"] = self.broker.mllp_url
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
            if line.startswith("invite: "):
                self.link = found[0]
            rest = rest[found.end() :]

    async def _see_pushed(self, block):
        async with asyncio.timeout(PATIENCE):
            for line in block.splitlines():
                shown = ""
                while not re.search(pattern_of(line), shown):
                    shown = (await self.subscriber.stdout.readuntil(b"\n")).decode()
                    print(shown, end="")  # Pytest shows this if the line never comes.
