"""Getting in as a person, in a browser: by invitation, by password and by single sign-on."""

import logging
import re
import socket
from urllib.parse import parse_qs, urlsplit

import httpx
import oidc_provider_mock
import pytest
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from flask import request
from playwright.async_api import expect

from tests.support.people import OPS, PASSWORD, accept, api, mail_server, register, sign_in, user

VERIFIED = {"email": "Nurse@example.org", "email_verified": True}


def button(page, name):
    return page.get_by_role("button", name=name)


async def choose(page, password, again=None):
    await page.get_by_label("New password").fill(password)
    await page.get_by_label("The same again").fill(again or password)
    await page.keyboard.press("Enter")


async def test_a_nurse_joins_forgets_her_password_and_is_put_out(page, start):
    async with mail_server() as mail:
        broker = await start(clients=[OPS], mail=mail.settings)
        await register(broker)
        nurse = user("nurse", "publish", "subscribe", facilities=["A"])
        made = await api(broker, "ops", "POST /api/users", 201, json=nurse)
        await mail.next()
        await page.goto(made["invite"])
        await choose(page, PASSWORD, "something else")
        await expect(page.get_by_text("the two passwords differ")).to_be_visible()
        await choose(page, "password12345")
        await expect(page.get_by_text("too easy to guess")).to_be_visible()
        await choose(page, PASSWORD)
        await expect(page.locator("#link")).to_have_text("Live")
        assert page.url == f"{broker.http_url}/#/update"

        await page.goto(made["invite"])
        await expect(page.get_by_text("This link no longer works")).to_be_visible()
        await button(page, "Back to log in").click()
        await button(page, "Log out Nurse").click()
        await page.get_by_label("Email").fill("nurse@example.org")
        await button(page, "Forgot your password?").click()
        await button(page, "Mail me a link").click()
        await expect(page.get_by_text("Check your mail")).to_be_visible()
        (link,) = (x for x in (await mail.next())[1].get_content().split() if "#/invite" in x)
        await page.goto(link)
        await choose(page, "seven copper kettles hum")

        await page.get_by_role("link", name="Account").click()
        await page.get_by_label("Present password").fill("seven copper kettles hum")
        await choose(page, PASSWORD)
        await expect(page.get_by_text("Your password is changed")).to_be_visible()
        await api(broker, "ops", f"PATCH /api/users/{made['id']}", json={"disabled": True})
        await page.get_by_label("Email").fill("nurse@example.org")
        await page.get_by_label("Password", exact=True).fill(PASSWORD)
        await page.keyboard.press("Enter")
        await expect(page.get_by_text("this account is disabled")).to_be_visible()


@pytest.fixture
def provider(caplog):
    """Its `forms` are the requests for tokens, which the mock itself does not check for PKCE."""
    caplog.set_level(logging.WARNING, "werkzeug")
    with oidc_provider_mock.run_server_in_thread() as server:
        server.url, server.forms = f"http://localhost:{server.server_port}", []

        @server.app.before_request
        def keep():
            if "code" in request.form:
                server.forms.append(request.form.to_dict())

        @server.app.after_request
        def stay_offline(response):
            if response.mimetype == "text/html":  # Its page asks the internet for a style sheet.
                response.data = re.sub(rb"<link[^>]*>", b"", response.data)
            return response

        yield server


@pytest.mark.filterwarnings("ignore:get_jwt_config")  # The mock's own use of Authlib.
async def test_single_sign_on_admits_only_whom_it_should(page, start, provider, caplog):
    sso = {
        "issuer": provider.url,
        "client_id": "board",
        "client_secret": "s3cret",
        "required": True,
    }
    broker = await start(clients=[OPS], sso=sso)
    made = await api(broker, "ops", "POST /api/users", 201, json=user("nurse", "subscribe"))
    assert (await accept(broker, made["invite"])).status_code == 403
    assert (await sign_in(broker, "nurse")).status_code == 403

    async def sign_on(claims=VERIFIED, subject="7", press="Authorize", **forged):
        httpx.put(f"{provider.url}/users/{subject}", json=claims, verify=False, trust_env=False)
        await page.get_by_role("link", name="Log in with your work account").click()
        await page.wait_for_url(f"{provider.url}/**")
        asked = {name: value for name, (value,) in parse_qs(urlsplit(page.url).query).items()}
        for name, value in forged.items():
            await page.goto(page.url.replace(asked[name], value))
        await page.get_by_placeholder("sub").fill(subject)
        await button(page, press).click()
        return asked

    await page.goto(made["invite"])
    asked = await sign_on()
    await button(page, "Log out Nurse").click()
    verifier = provider.forms[0]["code_verifier"]
    assert asked["code_challenge"] == create_s256_code_challenge(verifier)
    for words, how in (
        ("does not trust", {"claims": VERIFIED | {"iss": "https://other.example"}}),
        ("another application", {"claims": VERIFIED | {"aud": "other"}}),
        ("could not be checked", {"claims": VERIFIED | {"exp": 1}}),
        ("another tab or browser", {"state": "other"}),
        ("another attempt", {"nonce": "other"}),
        ("has not verified", {"claims": VERIFIED | {"email_verified": False}}),
        ("no account", {"claims": VERIFIED | {"email": "other@example.org"}}),
        ("you cancelled", {"press": "Deny"}),
        ("no account", {"subject": "8"}),
    ):
        await sign_on(**how)
        await expect(page.get_by_text(words)).to_be_visible()
        assert broker.core.logins.current() == {}
    assert "s3cret" not in repr([vars(r) for r in caplog.records if r.name == "broker"])

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        await broker.restart(sso=sso | {"issuer": f"http://127.0.0.1:{closed.getsockname()[1]}"})
        await page.goto(f"{broker.http_url}/board/sso")
        await expect(page.get_by_text("cannot be reached")).to_be_visible()
