"""The manual stays true: its examples run, and nothing public is missing from it."""

import asyncio
import os
import re
import runpy
import shlex
import signal

import pytest
import typer
from lxml import etree

from broker.cli import app
from broker.config.loading import keys, load
from broker.config.settings import Config
from broker.formats.common.profile import TABLES
from tests.support.examples import PAGES, examples, text_of
from tests.support.harness import run
from tests.support.peers import PATIENCE
from tests.support.samples import DATA, ROOT, qsb

DOCS = ROOT / "docs"
SOURCE = "".join(file.read_text("utf-8") for file in (ROOT / "broker").rglob("*.py"))


def commands(command, name=""):
    if not hasattr(command, "commands"):
        return {name.strip(): command}
    inner = (commands(each, f"{name} {word}") for word, each in command.commands.items())
    return {name: command for found in inner for name, command in found.items()}


COMMANDS = commands(typer.main.get_command(app))


def named(text, pattern):
    return set(re.findall(f"`({pattern})`", text))


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_flag_is_documented(name):
    table, _, shared = (DOCS / "reference/commands.md").read_text().partition("## Connecting")
    (row,) = re.findall(rf"^\| `{name}\b.*", table, re.MULTILINE)
    options = (parameter.opts + parameter.secondary_opts for parameter in COMMANDS[name].params)
    flags = {flag for each in options for flag in each if flag.startswith("--")}
    assert named(row, "--[a-z-]+") <= flags <= named(row + shared, "--[a-z-]+")


def test_every_setting_is_documented_with_its_default():
    rows = re.findall(
        r"^\| (`.*?) \|(.*?)\|", (DOCS / "reference/configuration.md").read_text(), re.MULTILINE
    )
    defaults = {
        key: default.strip(" `") for cell, default in rows for key in named(cell, r"[\w.]+")
    }
    assert set(defaults) == set(keys())
    environ = {
        f"HAVE_BROKER_{key.replace('.', '_').upper()}": default.replace(",", "")
        for key, default in defaults.items()
        if not key.startswith(
            (
                "clients",
                "feeds",
                "collectors",
                "webhooks",
                "alerts",
                "policies",
                "tls",
                "mail",
                "sso",
                "timezone",
            )
        )
    }
    assert load(environ=environ) == Config()


def test_every_log_action_is_documented():
    page = (DOCS / "reference/monitoring.md").read_text().partition("## Logs")[2]
    actions = set(re.findall(r'logs\.(?:info|warning|error)\(\s*"(?!demo)([\w.]+)"', SOURCE))
    assert actions == named(page.partition("## Metrics")[0], r"[a-z]+\.[a-z_]+")


async def test_every_metric_is_documented(broker):
    metrics = re.findall(r"# TYPE (have_\w+)", (await broker.http("GET", "/metrics")).text)
    page = (DOCS / "reference/monitoring.md").read_text().partition("## Metrics")[2]
    assert set(metrics) == named(page, r"have_\w+")


def test_the_table_page_is_current():
    script = runpy.run_path(ROOT / "scripts/virtual_tables.py")
    assert script["PAGE"].read_text("utf-8") == script["page"]()


def table_sections():
    sections = text_of("virtual-tables.md").split("\n## ")[1:]
    return {section.partition("\n")[0]: section for section in sections}


def table_rows(section):
    lines = re.findall(r"^\| \d.*", section, re.MULTILINE)
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]


def columns_on_the_page(heading):
    """Each column's name by its position, as a reader works them out."""
    section, names = table_sections()[heading], {}
    if twin := re.search(r"has the columns of \[(\w+)", section):
        names = columns_on_the_page(twin[1])
    for position, name, *cells in table_rows(section):
        run = [name]
        if name.startswith("[Status]"):
            run = columns_on_the_page("The status columns").values()
        elif cells[0].startswith("text"):
            run += [f"{name}-alttxt", f"{name}-altlang"]
        names |= enumerate(run, int(position.partition("-")[0]))
    return names


def test_every_column_has_its_position_and_a_meaning():
    for table in TABLES.values():
        names = [column.partition("^")[0] for column in table.rdf.split("|")[2].split("~")]
        assert {1: "tableLabel"} | columns_on_the_page(table.label) == dict(enumerate(names, 1))
        assert all(column.meaning for column in table.columns), table.label


def test_a_path_with_an_example_is_in_the_report_that_the_example_came_from():
    report = etree.parse(DATA / "full-report.xml")
    sections, paths = table_sections(), []
    sections["Facility"] += sections["The status columns"]
    for section in map(sections.get, TABLES):
        element = re.search(r"stands for `(.*?)`", section)[1]
        for *_, path, example in (row for row in table_rows(section) if len(row) > 2):
            if example and path not in ("None", "Its text", "defaultText"):
                paths.append(f"{element}/{path}")
    paths.remove("facility/reportingPeriod")  # The example's facility takes its report's.
    assert len(paths) > 50
    for path in paths:
        assert report.xpath("//" + re.sub(r"(\w+)", r"*[local-name()='\1']", path)), path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = (
            re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else []
        )
        slugs = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
        assert not anchor or anchor in slugs, f"{path}#{anchor}"


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\(([^)#]+)", (DOCS / "index.md").read_text("utf-8")))
    pages = {page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")}
    assert pages - listed == {"index.md"}


async def test_the_messages_to_copy_are_accepted(start):
    for language in ("xml", "hl7"):
        for message, _ in examples("feeds.md", language):
            peer = await (await start()).connect()
            ack = await peer.ask(message.encode())
            assert (ack["MSA-1"], (await peer.ask(qsb())).beds) == ("AA", {"COMM-HOSP": 2})
            assert language == "hl7" or ack.errors == []
    for message, _ in examples("conformance.md", "hl7"):
        assert (await peer.ask(message.encode()))["MSA-1"] == "AA"


def test_the_feeds_to_copy_load(tmp_path):
    blocks = examples("unattended-feeds.md", "toml")
    (tmp_path / "feeds.toml").write_text("".join(text for text, _ in blocks))
    feeds = load(tmp_path / "feeds.toml", environ={}).feeds
    assert [feed.type for feed in feeds] == ["folder", "http", "upstream"]


@pytest.mark.timeout(900)
async def test_the_commands_of_the_readme_and_the_demo_run(spawn):
    more, _ = examples("demo.md", "sh")[-1]
    blocks = "".join(text for text, _ in examples("README.md", "sh")) + more
    start, subscribe, *others = (shlex.split(line, comments=True) for line in blocks.splitlines())
    assert (start, subscribe) == (["./scripts/run"], ["./scripts/run", "subscribe"])
    # A first run installs, which takes longer than a broker is given to start.
    installing = await asyncio.create_subprocess_exec(*start, "--version", cwd=ROOT)
    assert await installing.wait() == 0
    demo = await spawn("demo", program=start, cwd=ROOT)
    options = {"cwd": ROOT, "env": os.environ | {"HAVE_BROKER_URL": demo.mllp_url}}
    watching = await asyncio.create_subprocess_exec(*subscribe, stdout=-1, **options)
    try:
        async with asyncio.timeout(PATIENCE):
            for _ in range(2):  # The first answer, and a push.
                await watching.stdout.readuntil(b"DRILL RTB^Z09")
    finally:
        watching.send_signal(signal.SIGINT)
        await watching.communicate()
    assert watching.returncode == 0
    for command in others:
        words = [word.replace("mllp://127.0.0.1:2575", demo.mllp_url) for word in command]
        status, out, err = await run(program=words, **options)
        assert (status, bool(out)) == (0, True), (command, out, err)
    await demo.stop(kill=False)
