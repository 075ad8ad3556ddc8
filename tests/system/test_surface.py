"""A program written against a release keeps working: today's surface holds all of each release's.

scripts/surface.py wrote each data file from a checkout of the release. Never edit one by hand.
"""

import shutil
import subprocess
import sys

from tests.support.samples import DATA, ROOT

RELEASES = ("811025a", "1e0ceb2")
RELEASED = {
    fact
    for commit in RELEASES
    for fact in (DATA / f"surface-{commit}.txt").read_text("utf-8").splitlines()
}

# A file, a text in it, a change that would break a caller, and the start of a fact that it loses.
BREAKS = [
    ("broker/**/*.py", "partial: bool = False", "partial: bool = True", "python read keyword"),
    ("broker/**/*.py", "def have_broker_settings", "def other", "pytest have_broker_settings"),
    ("broker/cli/*.py", 'envvar="HAVE_BROKER_TOKEN", ', "", "command have-broker publish --token"),
    ("broker/config/*.py", '= "info"', '= "debug"', "setting log.level default"),
    ("broker/**/*.py", '"/healthz"', '"/health"', "route GET /healthz"),
    (
        "broker/**/*.py",
        '"direction", "outcome"]',
        '"way", "outcome"]',
        "metric have_messages_total",
    ),
    ("broker/**/*.py", '"broker.stopped"', '"broker.ended"', "log broker.stopped"),
    ("scripts/capacity.py", "len(sys.argv) != 2", "len(sys.argv) != 3", "script capacity.py hifld"),
]


def lost_facts(checkout):
    script = ROOT / "scripts" / "surface.py"
    done = subprocess.run([sys.executable, script, checkout], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return sorted(RELEASED - set(done.stdout.splitlines()))


def test_nothing_of_the_released_surface_is_lost():
    assert lost_facts(ROOT) == []


def test_a_break_of_each_kind_is_seen(tmp_path):
    for folder in ("broker", "profiles", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for pattern, old, new, _ in BREAKS:
        files = [file for file in tmp_path.glob(pattern) if old in file.read_text("utf-8")]
        assert files, f"no file has {old}; choose another break"
        for file in files:
            file.write_text(file.read_text("utf-8").replace(old, new), "utf-8")
    lost = lost_facts(tmp_path)
    unseen = [fact for *_, fact in BREAKS if not any(line.startswith(fact) for line in lost)]
    assert unseen == []
