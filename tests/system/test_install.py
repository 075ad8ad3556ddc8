"""The package, installed outside the checkout, does the main job from start to end."""

import re
import shutil
import subprocess
import sys
from urllib.parse import urljoin

import pytest

from broker.cli.files import ExampleMapping
from tests.support.harness import run
from tests.support.samples import CANCEL, DATA, ROOT, SUBSCRIBE, facility
from tests.support.tutorial import TutorialReader
from tests.web.board import conftest as board

browser, page = board.browser, board.page


def sh(*command):
    subprocess.run(command, check=True, capture_output=True)


def install(package, target):
    options = ("--no-deps", "--no-index", "--no-build-isolation", "--no-compile")
    sh(sys.executable, "-m", "pip", "install", *options, "--target", target, package)


def contents(folder):
    """Every file but the two that say where the package came from."""
    return {
        file.relative_to(folder): file.read_bytes()
        for file in folder.rglob("*")
        if file.is_file() and file.name not in ("direct_url.json", "RECORD")
    }


@pytest.fixture
def installed(tmp_path):
    """The folder that it is installed in. Its dependencies are this environment's.

    The wheel and Git must install the same files, so that what holds for one holds for both.
    """
    source, from_wheel, from_git = tmp_path / "source", tmp_path / "wheel", tmp_path / "git"
    without_cache = shutil.ignore_patterns("__pycache__")
    for folder in ("broker", "profiles"):
        shutil.copytree(ROOT / folder, source / folder, ignore=without_cache)
    for file in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / file, source)
    # This makes the wheel by way of the sdist.
    sh(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    install(*tmp_path.glob("*.whl"), from_wheel)
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org")
    for command in ("init", "add .", "commit --no-gpg-sign -m test"):
        sh(*git, *command.split())
    install(f"git+{source.as_uri()}", from_git)
    shutil.rmtree(source)
    assert contents(from_git) == contents(from_wheel)
    return from_wheel


@pytest.mark.timeout(900)
async def test_the_main_job(installed, spawn, page, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(installed))
    options = {"program": [installed / "bin" / "have-broker"], "cwd": tmp_path}
    where = "import broker.formats.common.profile as profile; print(profile.DIRECTORY)"
    _, profiles, _ = await run("-c", where, program=[sys.executable], cwd=tmp_path)
    assert profiles.strip() == str(installed / "broker" / "profiles")

    await TutorialReader(options["program"], tmp_path, spawn, page).follow()

    mappings = sorted((ROOT / "profiles/mappings").iterdir())
    assert [file.stem for file in mappings] == list(ExampleMapping)
    _, mapping, _ = await run("template", "--example", mappings[0].stem, **options)
    assert mapping == mappings[0].read_text("utf-8")

    broker = await spawn("serve", **options)
    for path in ("/", "/docs"):
        page = await broker.http("GET", path)
        scripts = re.findall(r'<script[^>]* src="([^"]+)"', page.text)
        assert (page.status_code, bool(scripts)) == (200, True)
        for script in scripts:
            assert (await broker.http("GET", urljoin(path, script))).status_code == 200
    static = ROOT / "broker/web/board/static"
    for file in (*static.rglob("*.js"), *static.rglob("*.css"), *static.rglob("*.svg")):
        served = await broker.http("GET", f"/board/static/{file.relative_to(static).as_posix()}")
        assert served.content == file.read_bytes(), file
    publish = ("publish", DATA / "full-report.xml", "--broker", broker.mllp_url)
    assert (await run(*publish, **options))[0] == 0
    ems = await broker.connect()
    assert (await ems.ask(SUBSCRIBE)).beds == {"COMM-HOSP": 2}
    await (await broker.connect()).publish(facility("COMM-HOSP", 1), org="MIDLAND-HEALTH")
    assert (await ems.receive()).beds == {"COMM-HOSP": 1}

    await broker.stop()
    monkeypatch.setenv("HAVE_BROKER_PUSH_EVERY", "200ms")
    await broker.start()
    assert [s["tag"] for s in await broker.get("/api/subscriptions")] == ["IN20180311-0012"]
    ems, witness = await broker.connect(), await broker.connect()
    await ems.ask(SUBSCRIBE)
    assert (await ems.receive()).beds == {"COMM-HOSP": 1}
    ems.send(CANCEL)
    while not (await ems.receive())["MSH-9"].startswith("ACK"):
        pass
    await witness.ask(SUBSCRIBE.replace(b"IN2018", b"WITNESS"))
    await witness.receive()  # So the schedule has come round again.
    assert await ems.is_quiet()
