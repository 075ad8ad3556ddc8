"""Accounts, from the invitation to the end of access."""

import asyncio
import ssl
import threading
from datetime import date, timedelta

import httpx
import pytest
import trustme
from aiosmtpd.smtp import AuthResult

from broker.core.accounts import passwords
from broker.errors import ConfigError, Unavailable
from broker.kit.demo import accounts, senders
from broker.network import mail as mailing
from broker.web.auth import attempts
from tests.support.harness import bearer, client, run
from tests.support.hospitals import hospital, publish, ward
from tests.support.peers import PATIENCE
from tests.support.people import (
    OPS,
    PASSWORD,
    accept,
    api,
    code_in,
    holding,
    join,
    logged_in,
    mail_server,
    register,
    sign_in,
    user,
)
from tests.support.tables import as_csv, as_xlsx

DIVERT = {"what": "ed", "reason": "saturated"}
DAY = 86400


@pytest.fixture
async def broker(start):
    broker = await start(clients=[OPS, client("his", "publish")])
    await register(broker)
    return broker


async def test_a_nurse_sees_her_region_and_reports_only_her_hospital(broker):
    wards = [hospital(id, ward("burnUnit", 1)) for id in "ABC"]
    await publish(broker, *wards, headers=bearer("his"))
    path, nurse = await join(broker, "nurse", "publish", "subscribe", "admin", facilities=["A"])
    for id in "ABC":
        await api(broker, "ops", f"POST /api/facilities/{id}/restrictions", 201, json=DIVERT)

    async def seen():
        found = []
        for route in ("api/facilities", "api/have", "api/table", "api/registry", "fhir/Group"):
            text = (await broker.http("GET", f"/{route}", headers=nurse)).text
            found.append("".join(id for id in "ABC" if f"Hospital {id}" in text))
        listed = (await api(broker, nurse, "GET /api/restrictions"))["restrictions"]
        found.append("".join(sorted(each["facility"] for each in listed)))
        found.append("".join(dict(await api(broker, nurse, "GET /board/names?id=A&id=B&id=C"))))
        for end in ("", "/history"):
            answers = [
                await broker.http("GET", f"/api/facilities/{id}{end}", headers=nurse)
                for id in "ABC"
            ]
            found.append(
                "".join(id for id, each in zip("ABC", answers, strict=True) if each.is_success)
            )
        (only,) = set(found)
        return only

    assert await seen() == "AB"
    for sees, ids in (("own", "A"), ("all", "ABC")):
        await api(broker, "ops", f"PATCH {path}", json={"sees": sees})
        assert await seen() == ids
    # Another sender reported it first, but she is named for it.
    await api(broker, nurse, "PATCH /api/facilities/A", json={"remarks": "Busy"})
    await api(broker, nurse, "PATCH /api/facilities/B", 403, json={"remarks": "Busy"})
    await api(broker, nurse, "POST /api/facilities/B/restrictions", 403, json=DIVERT)
    events = (await api(broker, nurse, "GET /api/events"))["events"]
    assert {each["facility"] for each in events} == {"A"}
    assert (events[0]["who"], events[0]["person"]) == ("nurse@example.org", "Nurse")
    assert {each["client"] for each in await api(broker, nurse, "GET /api/messages")} <= {
        "nurse@example.org"
    }


async def test_a_link_works_once_and_no_secret_is_kept(broker, tmp_path, caplog):
    nurse = user("Nurse", "publish", regions=["Cost"])
    made = await api(broker, "ops", "POST /api/users", 201, json=nurse)
    assert (made["email"], made["state"], made["last_used"]) == (
        "nurse@example.org",
        "invited",
        None,
    )
    assert made["warnings"] == ["no facility is in the region 'Cost'"]
    await api(broker, "ops", "POST /api/users", 409, json=nurse)
    again = await api(broker, "ops", f"POST /api/users/{made['id']}/invite")
    assert (await accept(broker, made["invite"])).status_code == 404
    for weak in ("short", "password12345", "nurse@example.org", "x" * 257):
        assert (await accept(broker, again["invite"], weak)).status_code == 400, weak
    twice = await asyncio.gather(*(accept(broker, again["invite"]) for _ in range(2)))
    assert sorted(each.status_code for each in twice) == [204, 404]
    late = await api(broker, "ops", f"POST /api/users/{made['id']}/invite")
    broker.clock.advance(3 * DAY)
    assert (await accept(broker, late["invite"])).status_code == 404

    wrong, unknown = await sign_in(broker, "nurse", "s3cret-typo"), await sign_in(broker, "s3cret")
    assert (wrong.status_code, wrong.text) == (401, unknown.text)
    refusals = await api(broker, "ops", "GET /api/messages?client=nurse@example.org")
    assert [each["reason"] for each in refusals] == ["the password is wrong"]
    first = await logged_in(broker, await sign_in(broker, "nurse"))
    second = await logged_in(broker, await sign_in(broker, "nurse"))
    change = {"current": "s3cret-typo", "password": "s3cret marble café orbit"}
    await api(broker, second, "PUT /board/password", 401, json=change)
    await api(broker, second, "PUT /board/password", 204, json=change | {"current": PASSWORD})
    await api(broker, first, "GET /board/session", 401)
    await logged_in(broker, await sign_in(broker, "nurse", "s3cret marble cafe\u0301 orbit"))

    token = (
        await api(broker, "ops", "POST /api/clients", 201, json={"name": "a", "roles": ["admin"]})
    )["token"]
    await broker.restart()
    (listed,) = await api(broker, "ops", "GET /api/users")
    assert (listed["state"], bool(listed["last_used"]), "invite" in listed) == (
        "active",
        True,
        False,
    )
    events = (await api(broker, "ops", "GET /api/events?kind=access&after=0"))["events"]
    assert [e["action"] for e in events] == [
        "added",
        "invited",
        "joined",
        "invited",
        "password_set",
        "added",
    ]
    await broker.stop()
    kept = b"".join(file.read_bytes() for file in tmp_path.iterdir())
    kept += repr([vars(record) for record in caplog.records]).encode()
    assert b"$argon2id$" in kept
    cookie = first["Cookie"].split(";")[0].partition("=")[2]
    for secret in (
        PASSWORD,
        "s3cret",
        token,
        cookie,
        *(code_in(x["invite"]) for x in (made, again, late)),
    ):
        assert secret.encode() not in kept


@pytest.mark.parametrize("end", ["disabled", "expired", "removed"])
async def test_access_that_ends_ends_on_every_node_and_stays_ended(start, postgres, end):
    settings = {"db": postgres.new_database(), "clients": [OPS]}
    one, two = await start(**settings), await start(**settings)
    path, nurse = await join(one, "nurse", "subscribe", facilities=["A"])
    link = (await api(two, "ops", f"POST {path}/invite"))["invite"]
    async with (
        asyncio.timeout(PATIENCE),
        httpx.AsyncClient(verify=False, trust_env=False, timeout=None) as http,
        http.stream("GET", f"{two.http_url}/board/events", headers=nurse) as stream,
    ):
        assert stream.status_code == 200
        if end == "removed":
            await api(one, "ops", f"DELETE {path}", 204)
        else:
            change = {"disabled": True} if end == "disabled" else {"expires": "2020-01-01"}
            assert (await api(one, "ops", f"PATCH {path}", json=change))["state"] == end
        await stream.aread()
    await api(two, nurse, "GET /api/facilities", 401)
    assert (await sign_in(two, "nurse")).status_code == (401 if end == "removed" else 403)
    if end == "removed":
        await api(two, "ops", "POST /api/users", 201, json=user("nurse", "subscribe"))
    else:
        await api(two, "ops", f"PATCH {path}", json={"disabled": False, "expires": None})
        await logged_in(one, await sign_in(one, "nurse"))
    await api(two, nurse, "GET /api/facilities", 401)
    assert (await accept(two, link)).status_code == 404


async def test_an_account_expires_by_itself(broker):
    expires = (broker.clock.now() + timedelta(minutes=1)).isoformat()
    _, nurse = await join(broker, "nurse", "subscribe", expires=expires)
    broker.clock.advance(61)
    await api(broker, nurse, "GET /api/facilities", 401)


async def test_nobody_grants_more_than_they_hold(broker):
    own, lead = await join(
        broker, "lead", "manage", "publish", facilities=["A", "W-*"], expires="2999-01-01"
    )
    _, county = await join(broker, "county", "admin", regions=["Coast"])
    for who, status, roles, bounds in (
        (lead, 201, ["publish", "manage"], {"facilities": ["A", "W-1*", "W-2"]}),
        (lead, 403, ["subscribe"], {"facilities": ["A"]}),
        (lead, 403, ["admin"], {"facilities": ["A"]}),
        (lead, 403, ["publish"], {"facilities": ["A", "B"]}),
        (lead, 403, ["publish"], {"facilities": ["W*"]}),
        (lead, 403, ["publish"], {"facilities": ["[AB]"]}),
        (lead, 403, ["publish"], {"regions": ["Coast"]}),
        (lead, 403, ["publish"], {"facilities": ["A"], "sees": "all"}),
        (county, 403, ["publish"], {"facilities": ["*"]}),
        (county, 403, ["publish"], {"regions": ["*"]}),
        (county, 403, ["publish"], {"facilities": ["C"]}),
        (county, 201, ["coordinate"], {"facilities": ["B"], "regions": ["Coast"]}),
    ):
        await api(
            broker,
            who,
            "POST /api/users",
            status,
            json=user(f"{roles[0]}{status}", *roles, **bounds),
        )
    # Someone who also works elsewhere is not the lead's to change, or to take over.
    shared, _ = await join(broker, "shared", "publish", facilities=["A", "B"])
    listed = await api(broker, lead, "GET /api/users")
    assert [each["name"] for each in listed] == ["Lead", "Publish201"]
    for route in (f"PATCH {shared}", f"POST {shared}/invite", f"DELETE {shared}"):
        await api(broker, lead, route, 404, json={"facilities": ["A"]})
    for wider in ({"facilities": ["*"]}, {"roles": ["admin"]}, {"expires": None}):
        await api(broker, lead, f"PATCH {own}", 403, json=wider)
    for entry in ({"id": "A", "regions": ["Coast", "Inland"]}, {"id": "C", "regions": ["Coast"]}):
        await api(broker, county, "POST /api/registry", 403, json=[entry])
    await api(broker, county, "POST /api/registry", json=[{"id": "A", "regions": ["Coast", "Bay"]}])
    # With no bounds given, nothing may be written.
    _, unbound = await join(broker, "unbound", "publish", "coordinate")
    await api(broker, unbound, "PATCH /api/facilities/A", 403, json={"remarks": "Busy"})


async def test_a_broker_with_an_account_is_never_open_and_keeps_an_admin(start, db):
    broker = await start(db=db)
    await api(broker, {}, "POST /api/users", 409, json=user("nurse", "publish"))
    listener = await broker.connect()
    first, one = await join(broker, "one", "admin", facilities=["*"], by={})
    await api(broker, {}, "GET /api/facilities", 401)
    listener.writer.write(b"\x0b<HAVE/>\x1c\r")
    assert (await listener.receive())["MSA-1"] == "AR"
    invited = await api(
        broker, one, "POST /api/users", 201, json=user("two", "admin", facilities=["*"])
    )
    for change in (
        {"disabled": True},
        {"roles": ["manage"]},
        {"facilities": ["A"]},
        {"expires": "2999-01-01"},
    ):
        await api(broker, one, f"PATCH {first}", 409, json=change)
    await api(broker, one, f"DELETE {first}", 409)
    two = await logged_in(broker, await accept(broker, invited["invite"]))
    each_other = ((first, two), (f"/api/users/{invited['id']}", one))
    answers = await asyncio.gather(
        *(broker.http("DELETE", path, headers=h) for path, h in each_other)
    )
    assert [each.status_code for each in answers].count(204) == 1
    await broker.restart()
    await api(broker, {}, "GET /api/facilities", 401)

    # The broker's machine can always let an admin in, also while it runs.
    _, link, _ = await run("invite-admin", "--db", db)
    assert (await accept(broker, link)).status_code == 400
    who = {"name": "Three", "email": "three@example.org"}
    three = await logged_in(broker, await accept(broker, link, **who))
    assert len(await api(broker, three, "GET /api/users")) == 2
    assert (await accept(broker, link, **who)).status_code == 404


@pytest.mark.parametrize("saved", [as_csv, as_xlsx])
async def test_150_staff_arrive_from_one_table(broker, saved):
    rows = [["Staff list"], [], ["Full name", "Ward", "E-mail", "Role", "Hospital", "Expires"]]
    for n in range(150):
        place = ("A", "hospital b", "a; C")[n % 3]
        rows.append([f"Nurse {n}", "ED", f" N{n}@Example.org", "Publish, subscribe", place, ""])
    rows[2].append("Region")
    for row in rows[3:]:
        row.append("coast")
    rows[3][5] = date(2999, 1, 31)
    bad = [
        *rows,
        ["Again", "", "n1@example.org", "publish", "", "", ""],
        ["X", "", "x", "publish", "", "", ""],
        ["Y", "", "y@example.org", "porter", "", "", ""],
        ["Z", "", "z@example.org", "publish", "", "1/2/31", ""],
    ]
    error = (await api(broker, "ops", "POST /api/users/import", 400, content=saved(bad)))["error"]
    for words in (
        "154, n1@example.org is also in row 5",
        "155, email",
        "156, roles",
        "157, expires",
    ):
        assert f"row {words}" in error
    assert await api(broker, "ops", "GET /api/users") == []
    added = (await api(broker, "ops", "POST /api/users/import", content=saved(rows)))["added"]
    assert len({each["invite"] for each in added}) == 150
    assert [each["facilities"] for each in added[:3]] == [["A"], ["B"], ["A", "C"]]
    assert (added[0]["roles"], added[0]["expires"]) == (
        ["publish", "subscribe"],
        "2999-02-01T00:00:00Z",
    )
    assert (added[0]["regions"], added[0]["warnings"]) == (["Coast"], [])
    again = await api(broker, "ops", "POST /api/users/import", content=saved(rows))
    assert (again["added"], len(again["existing"])) == ([], 150)
    await logged_in(broker, await accept(broker, added[149]["invite"]))


async def test_guesses_are_slowed_and_hold_up_neither_a_nurse_nor_a_report(broker, monkeypatch):
    _, nurse = await join(broker, "nurse", "subscribe", facilities=["A"])
    monkeypatch.setattr(attempts, "MAX_FAILURES", 2)
    monkeypatch.setattr(attempts, "MAX_WAITING", 0)  # So whoever would be slowed gets 429.
    assert [(await sign_in(broker, "nurse", "guess")).status_code for _ in range(3)] == [
        401,
        401,
        429,
    ]
    await logged_in(broker, await sign_in(broker, "nurse", headers={"Cookie": nurse["Cookie"]}))
    for status in (401, 401, 429):
        await api(broker, holding("guess"), "GET /api/facilities", status)
    await api(broker, "ops", "GET /api/facilities")

    broker.clock.advance(attempts.FORGIVEN_AFTER)
    go_on, verify = threading.Event(), passwords._verify
    monkeypatch.setattr(passwords, "MAX_WAITING", 2)
    monkeypatch.setattr(
        passwords, "_verify", lambda *given: go_on.wait(PATIENCE) and verify(*given)
    )
    tries = [asyncio.create_task(sign_in(broker, "nurse")) for _ in range(3)]
    assert (await next(asyncio.as_completed(tries))).status_code == 503
    await publish(broker, hospital("A"), headers=bearer("his"))
    go_on.set()
    assert sorted(each.status_code for each in await asyncio.gather(*tries)) == [204, 204, 503]


async def test_a_person_can_log_in_to_read_while_the_store_fails(broker, monkeypatch):
    async def fail(*_):
        raise Unavailable("the disk is full")

    await join(broker, "nurse", "publish", "subscribe", facilities=["A"])
    monkeypatch.setattr(broker.core.store, "commit", fail)
    nurse = await logged_in(broker, await sign_in(broker, "nurse"))
    await api(broker, nurse, "GET /api/facilities")
    await api(broker, nurse, "PATCH /api/facilities/A", 401, json={"remarks": "Busy"})


@pytest.mark.parametrize("security", ["starttls", "tls"])
async def test_links_come_by_mail(start, tmp_path, monkeypatch, security):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    options, settings = {"ssl": tls}, {"security": security, "ca": str(tmp_path / "ca.pem")}
    if security == "starttls":
        settings |= {"username": "broker", "password": "smtp"}
        options = {"tls_context": tls, "auth_required": True}
        options["authenticator"] = lambda *given: AuthResult(success=given[-1].password == b"smtp")
    monkeypatch.setattr(mailing, "PAUSES", (0,))
    async with mail_server(**options) as server:
        broker = await start(clients=[OPS], mode="drill", mail=server.settings | settings)
        server.answers.append("451 Try again")
        nurse = user("nurse", "subscribe") | {"name": "Infirmière\nBcc: other@example.org"}
        assert (await api(broker, "ops", "POST /api/users", 201, json=nurse))["mailed"]
        to, mail = await server.next()
        assert (to, mail["Subject"][:6]) == (["nurse@example.org"], "DRILL:")
        assert "Infirmière" in mail.get_content()
        old = await logged_in(broker, await accept(broker, mail.get_content()))

        async def forget(name):
            body, host = {"email": f"{name}@example.org"}, {"Host": "elsewhere.example"}
            await api(broker, host, "POST /board/password/forgotten", 204, json=body)

        for name in ("nobody", "nurse", "nurse"):
            await forget(name)
        late = (await server.next())[1].get_content()
        assert f"{broker.http_url}/#/invite" in late
        await api(broker, old, "GET /board/session")  # Asking ends nothing.
        broker.clock.advance(1800)
        assert (await accept(broker, late)).status_code == 404
        await forget("nurse")
        link = (await server.next())[1].get_content()
        await logged_in(broker, await accept(broker, link, "seven copper kettles hum"))
        assert "has been changed" in (await server.next())[1]["Subject"]
        await api(broker, old, "GET /board/session", 401)
        assert (await sign_in(broker, "nurse")).status_code == 401


async def test_the_commands_take_a_region_from_init_through_a_kill(spawn, tmp_path):
    _, out, _ = await run("init", tmp_path, "--name", "Midland")
    token, file = out.partition("token: ")[2].split()[0], tmp_path / "broker.toml"
    broker = await spawn("serve", "--config", file)
    await logged_in(broker, await accept(broker, out, name="IT", email="it@example.org"))
    (tmp_path / "staff.csv").write_text(
        "name;email;roles;region\nLead;lead@example.org;manage;Coast"
    )
    (tmp_path / "beds.csv").write_text("location,facility,service\nICU^1,A,intensiveCare")

    async def command(words, status=0):
        given = await run(
            *words.split(), "--broker", broker.http_url, "--token", token, cwd=tmp_path
        )
        assert given[0] == status, given
        return given[1]

    link = await command("user add nurse@example.org --name Nurse --role subscribe --facility A")
    nurse = await logged_in(broker, await accept(broker, link))
    old = (await command("system add his --role publish --facility A")).split()[-1]
    _, _, _, new = await asyncio.gather(
        command("user import staff.csv"),
        command("user change nurse@example.org --disable"),
        command("system change his --role publish --role subscribe --beds beds.csv"),
        command("system rotate his"),
    )
    await broker.stop(kill=True)
    await broker.start()
    await api(broker, nurse, "GET /api/facilities", 401)
    await api(broker, holding(old), "GET /api/facilities", 401)
    await api(broker, holding(new.split()[-1]), "GET /api/facilities")
    users, systems, link = await asyncio.gather(
        command("user list"), command("system list"), command("user invite lead@example.org")
    )
    assert "disabled" in users and "his" in systems and code_in(link)
    await asyncio.gather(command("user remove lead@example.org"), command("system remove his"))
    assert len(await api(broker, holding(token), "GET /api/users")) == 2
    assert [each["name"] for each in await api(broker, holding(token), "GET /api/clients")] == [
        "admin"
    ]


async def test_a_restore_brings_back_no_access_that_was_taken_away(broker, tmp_path):
    db, backup = broker.settings["db"], tmp_path / "backup"
    path, _ = await join(broker, "leaver", "subscribe")
    await join(broker, "nurse", "subscribe")
    system = {"name": "ems", "roles": ["subscribe"]}
    leaked = (await api(broker, "ops", "POST /api/clients", 201, json=system))["token"]
    assert (await run("backup", backup, "--db", db))[0] == 0
    await api(broker, "ops", f"DELETE {path}", 204)
    await api(broker, "ops", "POST /api/clients/ems/token")
    await broker.stop()
    assert (await run("restore", backup, "--db", db))[0] == 0
    await broker.start()
    assert [(await sign_in(broker, name)).status_code for name in ("leaver", "nurse")] == [401, 204]
    await api(broker, holding(leaked), "GET /api/facilities", 401)


async def test_the_demos_people_work_only_in_the_demo_and_leave_it_open(start):
    broker = await start(mode="drill")
    broker.core.access.use_demo(senders.CLIENTS.values())
    login = {"email": "nurse@demo.example", "password": await accounts.add_people(broker.core)}
    nurse = await logged_in(broker, await broker.http("POST", "/board/sign-in", json=login))
    await api(broker, nurse, "GET /api/users", 403)
    await api(broker, {}, "GET /api/users")
    await broker.restart(clients=[OPS])
    await api(broker, {}, "POST /board/sign-in", 403, json=login)


async def test_beyond_loopback_a_stored_account_does_as_well_as_a_client(start, monkeypatch):
    # So that the test listens on no other address, loopback counts as the world here.
    monkeypatch.setattr("broker.config.settings.is_loopback", lambda host: False)
    advice = r"add \[\[clients\]\], or set allow_anonymous = true"
    with pytest.raises(ConfigError, match=advice):
        await start()
    broker = await start(clients=[OPS])
    with pytest.raises(ConfigError, match=advice):
        broker.reload(clients=[])
    _, admin = await join(broker, "admin", "admin", facilities=["*"])
    broker.reload(clients=[])
    await broker.restart()
    await api(broker, {}, "GET /api/users", 401)
    assert len(await api(broker, admin, "GET /api/users")) == 1


async def test_an_expired_invitation_says_why_and_a_new_one_works(broker):
    made = await api(broker, "ops", "POST /api/users", 201, json=user("nurse", "subscribe"))
    broker.clock.advance(3 * DAY)
    refused = await accept(broker, made["invite"])
    assert (refused.status_code, dict(refused.cookies)) == (404, {})
    assert "is too old; ask for a new one" in refused.json()["error"]
    assert (await sign_in(broker, "nurse")).status_code == 401
    again = await api(broker, "ops", f"POST /api/users/{made['id']}/invite")
    broker.clock.advance(3 * DAY - 600)
    assert (await accept(broker, again["invite"])).status_code == 204
