"""One hospital, `H`, and the several sources that speak for it."""

from datetime import timedelta

from tests.support.harness import bearer, client
from tests.support.samples import report

CLIENTS = [
    *(client(name, "publish", facilities=["H"]) for name in ("HIS", "SHEET", "NURSE")),
    client("DUTY", "coordinate", "subscribe", "admin"),
]


class Sources:
    """HIS sends whole reports, SHEET sends tables and NURSE uses the form."""

    def __init__(self, broker):
        self.broker = broker

    def time(self, minutes=0):
        return (self.broker.clock.now() + timedelta(minutes=minutes)).replace(microsecond=0)

    def wait(self, minutes):
        self.broker.clock.advance(60 * minutes)

    async def call(self, who, method, path, expect=200, **request):
        response = await self.broker.http(method, path, headers=bearer(who), **request)
        assert response.status_code == expect, response.text
        return response.json() if response.content else None

    async def report(self, ed="normal", minutes=0, expect=200, who="HIS", **beds):
        wards = "".join(
            f"<service><name>Ward</name><code>{code}</code><status><isOK>true</isOK></status>"
            f"<bedCapacity><availableCount>{free}</availableCount>"
            "<baselineCount>9</baselineCount></bedCapacity></service>"
            for code, free in beds.items()
        )
        document = report(f"""<facility ID="H"><name>General</name><kind>Hospital</kind>
            <lastUpdate>{self.time(minutes).isoformat()}</lastUpdate><services>{wards}</services>
            <emergencyDepartment><traffic><status>{ed}</status></traffic></emergencyDepartment>
            </facility>""")
        return await self.call(who, "POST", "/api/reports", expect, content=document)

    async def table(self, expect=200, who="SHEET", **cells):
        cells = {"id": "H", **cells}
        text = f"{','.join(cells)}\n{','.join(map(str, cells.values()))}\n"
        return await self.call(who, "POST", "/api/reports", expect, content=text)

    async def patch(self, body, expect=200, who="NURSE", id="H"):
        return await self.call(who, "PATCH", f"/api/facilities/{id}", expect, json=body)

    async def traffic(self, status, expect=200):
        return await self.patch({"emergency_department": {"traffic": {"status": status}}}, expect)

    async def confirm(self, *parts, expect=200, query=""):
        body = {"parts": parts} if parts else None
        return await self.call(
            "NURSE", "POST", f"/api/facilities/H/confirm{query}", expect, json=body
        )

    async def restrict(self, what, expect=201, **more):
        body = {"what": what, "reason": "Flood", **more}
        return await self.call("NURSE", "POST", "/api/facilities/H/restrictions", expect, json=body)

    async def shown(self):
        return await self.broker.get("/api/facilities/H", "DUTY")

    async def ed(self):
        return (await self.shown())["ed"]

    async def free(self):
        return {each["code"]: each.get("free") for each in (await self.shown())["availability"]}

    async def parts(self):
        return {each["part"]: each for each in (await self.shown())["parts"]}

    async def marks(self):
        return set((await self.shown()).get("marks", ()))
