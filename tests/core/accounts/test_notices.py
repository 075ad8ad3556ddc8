"""Personal notices, against a real SMTP server."""

import asyncio

from tests.support.people import OPS, api, join, mail_server, register

NORMAL = {"emergency_department": {"traffic": {"status": "normal"}}}
REQUEST = {"title": "Bus crash", "facilities": ["A", "B"]}


async def staffed(broker, mail):
    await register(broker)
    people = {
        "nurse": await join(broker, "nurse", "publish", facilities=["A"]),
        "far": await join(broker, "far", "publish", facilities=["C"]),
        "duty": await join(broker, "duty", "coordinate", regions=["Coast"]),
    }
    for _ in people:
        await mail.next()  # Their invitations.
    return {name: headers for name, (_, headers) in people.items()}


async def mailed(broker, mail):
    """Takes a turn, and gives all that it sent. A last mail shows that no more is coming."""
    notices, mailer = broker.core.notices, broker.broker.mailer
    await notices.send_requests(mailer)
    await notices.send_others(mailer)
    mailer.send("last@example.org", "Last", "")
    found = []
    while (sent := await mail.next())[0] != ["last@example.org"]:
        found.append((sent[0][0].partition("@")[0], str(sent[1]["Subject"]).partition(" at ")[0]))
    return sorted(
        (who, subject.partition(" by ")[0].partition(" until ")[0]) for who, subject in found
    )


async def test_staff_hear_of_their_own_hospital_once_and_choose_what(start, db):
    async with mail_server() as mail:
        settings = {"mail": mail.settings, "overdue_after": "8h", "mode": "drill"}
        broker = await start(db=db, clients=[OPS], **settings)
        people = await staffed(broker, mail)
        await api(broker, people["nurse"], "PATCH /api/facilities/A", json=NORMAL)
        diversion = {"what": "ed", "reason": "Full", "for": "1h"}
        await api(broker, "ops", "POST /api/facilities/A/restrictions", 201, json=diversion)
        await api(broker, "ops", "POST /api/requests", 201, json=REQUEST)
        asked = ("nurse", "DRILL: Hospital A: status request: Bus crash")
        assert await mailed(broker, mail) == [asked]

        await broker.restart()
        broker.clock.advance(49 * 60)
        assert await mailed(broker, mail) == []
        broker.clock.advance(2 * 60)
        assert await mailed(broker, mail) == [("nurse", "DRILL: Hospital A: the diversion ends")]

        await api(
            broker, people["duty"], "PUT /board/notices", 204, json={"notices": ["overdue_soon"]}
        )
        await api(broker, "ops", "PUT /board/notices", 403, json={"notices": []})
        hold = {"region": "Coast", "reason": "Surge", "for": "1h"}
        await api(broker, "ops", "POST /api/holds", 201, json=hold)
        held = ("nurse", "DRILL: Hospital A: diversion is suspended")
        assert await mailed(broker, mail) == [held]
        broker.clock.advance(6.5 * 3600)
        due = "DRILL: Hospital A: please update your status"
        assert await mailed(broker, mail) == [("duty", due), ("nurse", due)]


async def test_a_notice_that_was_not_delivered_is_sent_by_the_node_that_takes_over(start, postgres):
    async with mail_server() as mail:
        settings = {"db": postgres.new_database(), "clients": [OPS], "mail": mail.settings}
        first = await start(**settings)
        await staffed(first, mail)
        mail.answers += ["451 Try later"] * 9
        await start(**settings)
        await api(first, "ops", "POST /api/requests", 201, json=REQUEST)
        while len(mail.answers) == 9:
            await asyncio.sleep(0.02)
        await first.stop()
        mail.answers.clear()
        to, notice = await mail.next()
        assert (to, "/#/update" in notice.get_content()) == (["nurse@example.org"], True)
