"""Random statements from four senders, late and repeated, against the rule in its plainest form.

The reference keeps every statement, sorts them by time, and applies them from the start. So it
also shows that the order of arrival matters only on a tie. `--seed` varies the run.
"""

import random
from collections import Counter
from datetime import datetime, timedelta
from typing import NamedTuple

from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import qsb, report

TICK = timedelta(minutes=10)  # Every time is on this grid, so that there are many ties.
PATIENCE = 6  # Ticks in `overdue_after`.
CODES = ("burnUnit", "surgery")
TRAFFIC, TRIAGE = "emergency_department.traffic", "emergency_department.triage"
PARTS = (
    "status",
    TRAFFIC,
    TRIAGE,
    *(f"services.{c}.{a}" for c in CODES for a in ("beds", "status")),
)
CLIENTS = [
    client("HIS", "publish", facilities=["A"]),
    client("FEED", "publish", facilities=["A"], updates=True),
    client("NURSE", "publish", facilities=["A"]),
    client("DUTY", "coordinate"),
    client("EMS", "subscribe", "admin"),
]


class Said(NamedTuple):
    tick: int
    sender: str  # Only HIS sends whole reports.
    values: dict  # By part. None withdraws it.


def expected(statements, now):
    """For each part: the value that is shown, its tick, its source, and whether it is stale."""
    held = {}
    for said in sorted(statements, key=lambda said: said.tick):
        if said.sender == "HIS":
            held = {part: each for part, each in held.items() if each.sender != "HIS"}
        held |= dict.fromkeys(said.values, said)
    newest, shown = max(said.tick for said in statements), {}
    for part, said in held.items():
        if (value := said.values[part]) is None:
            continue
        is_stale = now - said.tick >= PATIENCE and said.tick < newest
        if is_stale and value is not False and value not in ("closed", "advisory"):
            value = None
        shown[part] = (value, said.tick, said.sender, is_stale)
    return shown


def as_json(values):
    body, services = {}, {}
    for part, value in values.items():
        holder, *rest = part.split(".")
        if part == TRAFFIC:
            body.setdefault(holder, {})["traffic"] = value and {"status": value}
        elif part == TRIAGE:
            body.setdefault(holder, {})["triage"] = value and [{"code": "red", "count": value}]
        elif part.endswith("beds"):
            services.setdefault(rest[0], {})["beds"] = value and {"available": value}
        else:
            place = services.setdefault(rest[0], {}) if rest else body
            place["status"] = None if value is None else {"is_ok": value}
    return body | {"services": [{"code": code, **rest} for code, rest in services.items()]}


def as_xml(values, time):
    def element(part, form):
        return form.format(str(values[part]).lower()) if part in values else ""

    status, services = "<status><isOK>{}</isOK></status>", ""
    for code in CODES:
        beds = "<bedCapacity><availableCount>{}</availableCount></bedCapacity>"
        inside = element(f"services.{code}.status", status) + element(f"services.{code}.beds", beds)
        services += inside and f"<service><name>Ward</name><code>{code}</code>{inside}</service>"
    triage = "<triageCount><code>red</code><count>{}</count></triageCount>"
    department = element(TRAFFIC, "<traffic><status>{}</status></traffic>")
    department += element(TRIAGE, f"<triageCapacity>{triage}</triageCapacity>")
    return report(f"""<facility ID="A"><name>General</name><lastUpdate>{time}</lastUpdate>
      {element("status", status)}<services>{services}</services>
      {department and f"<emergencyDepartment>{department}</emergencyDepartment>"}</facility>""")


def values_in(found):
    department = found.get("emergency_department", {})
    values = {
        "status": found.get("status", {}).get("is_ok"),
        TRAFFIC: department.get("traffic", {}).get("status"),
        TRIAGE: department.get("triage", [{}])[0].get("count"),
    }
    for service in found.get("services", ()):
        values[f"services.{service['code']}.beds"] = service.get("beds", {}).get("available")
        values[f"services.{service['code']}.status"] = service.get("status", {}).get("is_ok")
    return values


class Run:
    def __init__(self, broker, seed):
        self.broker, self.chance = broker, random.Random(seed)
        # The clock stands half-way between two ticks, so a slow machine crosses no boundary.
        self.start = broker.clock.now().replace(microsecond=0) - TICK / 2
        self.now, self.count = 0, 0
        self.acknowledged, self.delayed = [], []

    def new_statement(self):
        chance, values = self.chance, {}
        sender = chance.choice(["HIS", "HIS", "FEED", "NURSE", "DUTY"])
        for part in chance.sample(PARTS, chance.randint(1, 7 if sender == "HIS" else 2)):
            self.count += 1  # No two counts are alike, so each says where it came from.
            if sender in ("NURSE", "DUTY") and chance.random() < 0.25:
                values[part] = None
            elif part == TRAFFIC:
                values[part] = chance.choice(["normal", "advisory", "closed"])
            else:
                values[part] = chance.random() < 0.7 if part.endswith("status") else self.count
        return Said(self.now - chance.choice([0, 0, 0, 1, 2, 8]), sender, values)

    async def send(self, said):
        time, headers = (self.start + said.tick * TICK).isoformat(), bearer(said.sender)
        if said.sender in ("HIS", "FEED"):
            request = ("POST", "/api/reports", {"content": as_xml(said.values, time)})
        else:
            body = {"last_update": time, **as_json(said.values)}
            request = ("PATCH", "/api/facilities/A", {"json": body})
        response = await self.broker.http(*request[:2], headers=headers, **request[2])
        assert response.json()["accepted"] == ["A"], response.text
        self.acknowledged.append(said)

    async def step(self):
        chance = self.chance
        weights = {"send": 30, "delay": 8, "late": 8, "repeat": 10, "wait": 16, "restart": 3}
        (action,) = chance.choices(list(weights), list(weights.values()))
        if action == "send":
            await self.send(self.new_statement())
        elif action == "delay":
            self.delayed.append(self.new_statement())
        elif action == "late" and self.delayed:
            await self.send(self.delayed.pop(chance.randrange(len(self.delayed))))
        elif action == "repeat":
            await self.send(chance.choice(self.acknowledged[-8:]))
        elif action == "wait":
            ticks = chance.choice([1, 1, 1, 2, 4, 7])
            self.now += ticks
            self.broker.clock.advance(ticks * TICK.total_seconds())
        elif action == "restart":
            await self.broker.restart()
        return action

    def tick_of(self, time):
        return (datetime.fromisoformat(time) - self.start) / TICK

    async def checked(self):
        found = await self.broker.get("/api/facilities/A", "EMS")
        values = values_in(found)
        shown = {
            p["part"]: (values.pop(p["part"]), self.tick_of(p["as_of"]), p["source"], p["stale"])
            for p in found["parts"]
            if p["part"] != "profile"
        }
        assert shown == expected(self.acknowledged, self.now), self.acknowledged[-8:]
        assert set(values.values()) <= {None}, "a value belongs to no part"
        newest = max(said.tick for said in self.acknowledged)
        assert self.tick_of(found["last_update"]) == newest
        assert found["overdue"] == (self.now - newest >= PATIENCE)
        return found, shown

    async def rtb_agrees(self, shown):
        push = await (await self.broker.connect()).ask(qsb())
        rows = [row for row in push.segments("RDT") if row[1] == "Service" and len(row) > 16]
        counts = {value for part, (value, *_) in shown.items() if part.endswith("beds") and value}
        return {int(row[16]) for row in rows if row[16]} == counts


async def test_each_part_is_its_latest_statement_whatever_the_order(request, start, db):
    broker = await start(db=db, clients=CLIENTS, overdue_after="1h")
    run = Run(broker, f"{request.config.option.seed} {request.node.name}")
    await run.send(Said(0, "HIS", {"status": True}))
    before, _ = await run.checked()
    ticks, seen = {}, Counter()
    for _ in range(request.config.option.fuzz_rounds // 5):
        action = await run.step()
        found, shown = await run.checked()
        for part, (_, tick, _, is_stale) in shown.items():
            assert tick >= ticks.get(part, tick), f"{part} went back"
            ticks[part] = tick
            seen["stale"] += is_stale
        if action in ("wait", "restart"):
            for old, new in zip(before["availability"], found["availability"], strict=True):
                assert new.get("free", 0) <= old.get("free", 0)
            assert before["ed"] != "closed" or found["ed"] in ("closed", "overdue")
        if action == "restart":
            await until(lambda shown=shown: run.rtb_agrees(shown))
        before = found
        seen[action] += 1
    assert seen["stale"] and seen["late"] and seen["repeat"], seen
