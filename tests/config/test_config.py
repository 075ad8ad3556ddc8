import pytest

from broker.config.loading import load
from broker.errors import ConfigError
from tests.support.samples import ROOT

CLIENT = '[[clients]]\nname = "a"\nroles = ["publish"]\n'


@pytest.fixture
def loaded(tmp_path):
    def loaded(text, flags=None, environ=None, encoding="utf-8"):
        (tmp_path / "broker.toml").write_bytes(text.encode(encoding))
        return load(tmp_path / "broker.toml", flags, environ or {})

    return loaded


def test_flags_override_variables_which_override_the_file(loaded):
    environ = {"HAVE_BROKER_MLLP_PORT": "2", "HAVE_BROKER_HTTP_PORT": "2"}
    environ |= {"HAVE_BROKER_PUSH_EVERY": "90s", "HAVE_BROKER_HTTP_HOSTS": "a, b"}
    environ |= {"HAVE_BROKER_PORT": "tcp://set-by-kubernetes"}
    text = 'mllp_port = 1\nhttp_port = 1\n[push]\nevery = "1h"\nack_timeout = "2m"'
    config = loaded(text, {"http_port": 3, "db": None}, environ)
    assert (config.mllp_port, config.http_port, config.http_hosts) == (2, 3, ("a", "b"))
    assert (config.push.every, config.push.ack_timeout) == (90, 120)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_read_and_its_paths_are_beside_it(loaded, tmp_path, encoding):
    config = loaded('db = "data.db"\r\n[organization]\r\nname = "Région"\r\n', encoding=encoding)
    assert (config.db, config.organization.name) == (str(tmp_path / "data.db"), "Région")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('overdue = "1h"', "unknown setting overdue; did you mean overdue_after?"),
        ('every = "1h"', "unknown setting every; did you mean push.every?"),
        ('[psuh]\nevery = "1h"', "did you mean push?"),
        (
            CLIENT + "network = []",
            "unknown setting clients[1].network; did you mean clients.networks?",
        ),
        ('mode = "test"', "setting mode: input should be 'live' or 'drill'"),
        ('overdue_after = "soon"', "setting overdue_after: expected a duration"),
        ('timezone = "Mars"', "setting timezone: expected a time zone"),
        ('push.every = "61 * * * *"', "setting push.every"),
        ('[tls]\ncert = "broker.pem"', "setting tls.key is missing"),
        (CLIENT, "a needs networks, a certificate or a token_sha256"),
        (CLIENT + 'networks = ["127.0.0.1/8"]', "has host bits set"),
        (CLIENT + 'certificate = "a"', "tls.client_ca must be set"),
        ((CLIENT + 'networks = ["127.0.0.1"]\n') * 2, "are named a"),
        ('[clients]\nname = "a"', "expected [[clients]] tables"),
        ('[[feeds]]\nname = "a"\ntype = "http"', "expected a url"),
        ("mode = live", "is not valid TOML"),
    ],
)
def test_a_bad_setting_is_named_with_its_fix(loaded, text, message):
    with pytest.raises(ConfigError) as raised:
        loaded(text)
    assert message in str(raised.value)


def test_a_misspelt_variable_is_an_error(loaded):
    with pytest.raises(ConfigError, match="did you mean HAVE_BROKER_MODE"):
        loaded("", environ={"HAVE_BROKER_MOOD": "drill"})


def test_a_token_pasted_in_the_wrong_place_is_not_repeated(loaded):
    with pytest.raises(ConfigError, match="64 hex digits") as raised:
        loaded(CLIENT + 'token_sha256 = "s3cret"')
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize("example", sorted((ROOT / "config").glob("*.toml")), ids=lambda p: p.name)
def test_the_examples_load(example):
    assert load(example, environ={}).organization.name.startswith("Midland")


def test_a_tilde_that_names_no_user_is_only_a_name(loaded, tmp_path):
    assert loaded('db = "~no-such-user/a.db"').db == str(tmp_path / "~no-such-user/a.db")
