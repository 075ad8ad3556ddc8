from tests.support.examples import examples
from tests.support.forks import BROKER
from tests.support.tutorial import TutorialReader


async def test_the_tutorial_works_as_it_is_written_and_needs_no_token(spawn, page, tmp_path):
    assert not any("token" in commands for commands, _ in examples("tutorial.md", "sh"))
    await TutorialReader(BROKER, tmp_path, spawn, page).follow()
