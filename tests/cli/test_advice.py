"""A newcomer's usual slips get an error that says what to do."""

import pytest

from tests.network.test_tls import Authority
from tests.support.harness import run


@pytest.fixture
async def secure(start, tmp_path):
    return await start(tls=Authority(tmp_path, "ours").settings())


async def test_a_private_authority_that_was_not_given(secure):
    for command, url in (("facilities", secure.http_url), ("subscribe", secure.mllp_url)):
        status, _, said = await run(command, "--broker", url)
        assert status == 1
        assert "not trusted" in said
        assert "give that as --ca" in said


async def test_a_plain_address_for_a_broker_with_tls(secure):
    status, _, said = await run("facilities", "--broker", secure.http_url.replace("https", "http"))
    assert status == 1
    assert "if it uses TLS, write https://" in said
    status, _, said = await run("subscribe", "--broker", secure.mllp_url.replace("mllps", "mllp"))
    assert status == 1
    assert "if it uses TLS, write mllps://" in said


async def test_a_backup_into_a_folder_that_does_not_exist(tmp_path):
    folder = tmp_path / "backups"
    status, _, said = await run("backup", folder / "monday.db", "--db", tmp_path / "any.db")
    assert status == 1
    assert f"there is no folder {folder}" in said
