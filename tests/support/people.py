"""People as tests use them, and a mail server for what they are sent."""

import asyncio
import email
import email.policy
import re
from contextlib import asynccontextmanager

from aiosmtpd.smtp import SMTP

from tests.support.harness import bearer, client
from tests.support.peers import PATIENCE

PASSWORD = "quiet lantern over gravel"
OPS = client("ops", "admin", "coordinate", "subscribe")
REGIONS = {"A": ["Coast"], "B": ["Coast"], "C": ["Inland"]}


async def api(broker, who, route, expected=200, **options):
    """`who` is a client's name or a request's headers. Gives the JSON, if there is any."""
    headers = bearer(who) if isinstance(who, str) else who
    answer = await broker.http(*route.split(), headers=headers, **options)
    assert answer.status_code == expected, answer.text
    return answer.json() if "json" in answer.headers.get("content-type", "") else answer.text


async def register(broker, regions=REGIONS):
    entries = [{"id": id, "name": f"Hospital {id}", "regions": r} for id, r in regions.items()]
    await api(broker, "ops", "POST /api/registry", json=entries)


def user(name, *roles, **more):
    return {"name": name.title(), "email": f"{name}@example.org", "roles": list(roles), **more}


def code_in(text):
    return re.search(r"#/invite\?code=(\w+)", text)[1]


def holding(token):
    return {"Authorization": f"Bearer {token}"}


async def logged_in(broker, answer):
    """The headers that the page would send after this answer."""
    assert answer.status_code == 204, answer.text
    headers = {"Cookie": "; ".join(f"{name}={value}" for name, value in answer.cookies.items())}
    session = await api(broker, headers, "GET /board/session")
    return headers | {"X-CSRF-Token": session["csrf_token"]}


async def accept(broker, link, password=PASSWORD, **more):
    body = {"code": code_in(link), "password": password, **more}
    return await broker.http("POST", "/board/password", json=body)


async def sign_in(broker, name, password=PASSWORD, **options):
    body = {"email": f"{name}@example.org", "password": password}
    return await broker.http("POST", "/board/sign-in", json=body, **options)


async def join(broker, name, *roles, by="ops", **more):
    """Invites a person, who accepts. Gives their path in the API, and their headers."""
    made = await api(broker, by, "POST /api/users", 201, json=user(name, *roles, **more))
    return f"/api/users/{made['id']}", await logged_in(broker, await accept(broker, made["invite"]))


class MailServer:
    def __init__(self):
        self.mails, self.answers = asyncio.Queue(), []

    async def handle_DATA(self, server, session, envelope):
        if self.answers:
            return self.answers.pop(0)
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.mails.put_nowait((envelope.rcpt_tos, mail))
        return "250 OK"

    async def next(self):
        return await asyncio.wait_for(self.mails.get(), PATIENCE)


@asynccontextmanager
async def mail_server(ssl=None, **options):
    """Its `settings` are those of `[mail]`."""
    mail, loop = MailServer(), asyncio.get_running_loop()
    server = await loop.create_server(
        lambda: SMTP(mail, hostname="mail", **options), "127.0.0.1", 0, ssl=ssl
    )
    port = server.sockets[0].getsockname()[1]
    mail.settings = {
        "host": "127.0.0.1",
        "port": port,
        "security": "none",
        "sender": "b@example.org",
    }
    try:
        yield mail
    finally:
        server.close()
