"""What a statement may do where sources meet: rules 1, 2 and 5 of the page on parts."""

import pytest

from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import report
from tests.support.sources import CLIENTS, Sources

TRAFFIC = "emergency_department.traffic"


@pytest.fixture
async def h(start):
    return Sources(await start(clients=CLIENTS, overdue_after="1h"))


async def triage(h):
    counts = (await h.shown())["emergency_department"]["triage"]
    return {each["code"]: each.get("count") for each in counts}


async def test_one_triage_column_leaves_the_other_colours_each_with_its_age(start, db):
    h = Sources(await start(db=db, clients=CLIENTS, overdue_after="1h"))
    await h.table(triage_red=2, triage_yellow=3)
    h.wait(40)
    await h.table(triage_yellow=7)
    await h.broker.restart()
    assert await triage(h) == {"red": 2, "yellow": 7}
    h.wait(30)
    await h.broker.core.ageing.catch_up()
    assert await triage(h) == {"red": None, "yellow": 7}
    parts = await h.parts()
    assert parts["emergency_department.triage.red"]["stale"]
    assert not parts["emergency_department.triage"]["stale"]


async def test_a_count_and_its_baseline_are_stated_apart_by_a_table_but_not_by_a_patch(h):
    async def beds():
        found = (await h.shown())["services"][0]["beds"]
        return found.get("available"), found.get("baseline")

    await h.report(burnUnit=4)
    await h.table(service="burnUnit", available=2)
    assert await beds() == (2, 9)
    h.wait(50)
    await h.table(service="burnUnit", baseline=12)
    assert await beds() == (2, 12)
    h.wait(20)
    await h.traffic("normal")
    assert await beds() == (None, 12), "the baseline made the count no younger"
    assert (await h.shown())["services"][0]["beds"]["was"] == "2 available of 12"
    await h.patch({"services": [{"code": "burnUnit", "beds": {"available": 1}}]})
    assert await beds() == (1, None)


async def test_an_offload_column_leaves_the_air_ambulances_delay(h):
    offloads = [{"kind": "air", "state": "delayed"}, {"kind": "land", "minutes": 5}]
    await h.patch({"name": "General", "emergency_department": {"offloads": offloads}})
    await h.table(offload_minutes=20)
    offloads[1]["minutes"] = 20
    assert (await h.shown())["emergency_department"]["offloads"] == offloads


async def test_an_empty_cell_leaves_another_sources_bad_news_and_says_so(h):
    await h.report("closed", burnUnit=0, surgery=3)
    receipt = await h.table(ed_status="", service="burnUnit", available="")
    await h.table(service="surgery", available="")
    assert (await h.ed(), await h.free()) == ("closed", {"burnUnit": 0, "surgery": None})
    assert [each["message"].split()[0] for each in receipt["warnings"]] == [
        TRAFFIC,
        "services.burnunit.beds",
    ]


async def test_an_empty_cell_ends_its_own_tables_closure_and_a_patch_ends_any(h):
    await h.table(ed_status="closed")
    await h.table(ed_status="")
    assert await h.ed() == "unknown"
    await h.report("closed")
    await h.patch({"emergency_department": {"traffic": {}}})
    assert await h.ed() == "unknown"


async def test_a_closure_that_is_slow_to_arrive_beats_an_empty_cell_but_not_newer_news(h):
    await h.report("normal", minutes=-9, who="SHEET")
    await h.table(ed_status="")
    await h.table(who="HIS", ed_status="closed", updated=h.time(-20).isoformat())
    assert await h.ed() == "unknown"
    await h.report("closed", minutes=-2)
    assert await h.ed() == "closed"


async def test_what_a_whole_report_left_blank_gives_way_only_to_older_bad_news(h):
    document = report("""<facility ID="H"><name>General</name><emergencyDepartment>
        <traffic><status>unknown</status></traffic><triageCapacity><triageCount><code>red</code>
        <count>1</count></triageCount></triageCapacity></emergencyDepartment></facility>""")
    await h.call("HIS", "POST", "/api/reports", content=document)
    await h.table(triage_red=2)
    earlier = h.time(-10).isoformat()
    await h.table(triage_yellow=3, triage_green=0, ed_status="closed", updated=earlier)
    assert (await h.ed(), await triage(h)) == ("closed", {"red": 2, "green": 0})


@pytest.mark.parametrize("body", [{"name": "St Anne"}, {"kind": "Hospital"}])
async def test_a_change_to_the_profile_ends_no_overdue(h, body):
    await h.report(minutes=-3 * 24 * 60, burnUnit=4)
    before = await h.shown()
    await h.patch(body)
    after = await h.shown()
    assert (after["overdue"], after["last_update"]) == (True, before["last_update"])
    assert after["name"]["text"] == body.get("name", "General")


async def test_a_confirmation_makes_parts_younger_and_keeps_their_source(start, db):
    h = Sources(await start(db=db, clients=CLIENTS, overdue_after="1h"))
    await h.report(minutes=-90, burnUnit=4)
    assert await h.ed() == "overdue"
    assert (await h.confirm())["changed"] == ["H"]
    await h.report(minutes=-90, burnUnit=4)  # The feed's last report, fetched once more.
    await h.broker.restart()
    assert (await h.ed(), await h.free()) == ("normal", {"burnUnit": 4})
    assert {each["source"] for each in (await h.parts()).values()} == {"HIS"}
    events = (await h.broker.get("/api/events?kind=report", "DUTY"))["events"]
    assert ("confirmed", "NURSE") in [(each["action"], each["who"]) for each in events]


async def test_a_closure_dated_before_a_confirmation_still_wins(h):
    await h.report(minutes=-30)
    await h.confirm()
    await h.table(ed_status="closed", updated=h.time(-1).isoformat())
    assert await h.ed() == "closed"


async def test_a_whole_report_drops_what_was_only_confirmed(h):
    await h.report(minutes=-30, burnUnit=4, surgery=2)
    await h.confirm()
    await h.report(minutes=-1, surgery=2)
    assert await h.free() == {"surgery": 2}


async def test_a_stale_part_comes_back_only_if_it_is_named(h):
    await h.report(minutes=-90, burnUnit=4)
    await h.traffic("normal")
    await h.confirm()
    assert await h.free() == {"burnUnit": None}
    await h.confirm("services.burnUnit.beds")
    assert await h.free() == {"burnUnit": 4}


async def test_a_confirmation_answers_a_status_request(h):
    await h.report(minutes=-30, burnUnit=4)
    asked = {"title": "Fire", "facilities": ["H"], "ask": ["ed", "Burn"]}
    id = (await h.call("DUTY", "POST", "/api/requests", 201, json=asked))["id"]
    await h.confirm()
    (answer,) = (await h.broker.get(f"/api/requests/{id}", "DUTY"))["facilities"]
    assert (answer["state"], answer["beds"]) == ("answered", {"burnUnit": 4})


async def test_a_confirmation_is_refused_for_what_the_person_cannot_have_seen(h):
    await h.patch({"name": "General"})
    assert "no status to confirm" in (await h.confirm(expect=400))["error"]
    await h.report()
    assert "no part 'status'" in (await h.confirm("status", expect=400))["error"]
    revision = (await h.broker.get("/api/updatable/H", "NURSE"))["revision"]
    await h.report("closed")
    await h.confirm(expect=409, query=f"?if_revision={revision}")


async def test_a_closure_older_than_a_confirmation_reaches_a_broker_that_takes_updates(h, start):
    feed = {"name": "up", "type": "upstream", "url": h.broker.mllp_url, "application": "DUTY"}
    below = await start(feeds=[feed | {"updates": True}])

    def traffic():
        status = below.core.facilities.by_id.get("H")
        return status and (status.as_of, status.facility.emergency_department.traffic.status)

    await h.report(minutes=-50)
    await h.confirm()
    confirmed = h.broker.core.facilities.by_id["H"].as_of
    await until(lambda: traffic() == (confirmed, "normal"))
    await h.table(ed_status="closed", updated=h.time(-20).isoformat())
    await until(lambda: traffic() == (confirmed, "closed"))


@pytest.mark.parametrize("word", ["Adult ICU", "adult  icu", "Intensive care: adult"])
async def test_a_services_everyday_name_means_that_service(h, word):
    await h.report(**{"intensiveCare.adult": 4})
    await h.table(service=word, available=0)
    assert await h.free() == {"intensiveCare.adult": 0}
    assert (await h.restrict(word))["what"] == "intensiveCare.adult"
    await h.patch({"services": [{"code": word, "beds": None, "status": None}]})
    assert "services.intensiveCare.adult.beds" not in await h.parts()


async def test_a_new_service_is_taken_with_a_warning_and_is_then_known_by_its_name(h):
    first = await h.table(service="stepDown", available=3)
    assert "not a standard service code" in first["warnings"][0]["message"]
    assert (await h.table(service="Step down", available=1))["warnings"] == []
    await h.table(service="ER", available=2)
    assert await h.free() == {"stepDown": 1, "emergencyDepartment": 2}


async def test_one_service_under_two_names_is_refused_and_in_doubt(h):
    await h.report(minutes=-1, burnUnit=4)
    refusal = await h.report(expect=409, burnUnit=4, Burn=0)
    assert "give it once, as burnUnit" in refusal["error"]
    assert await h.marks() == {"refused"}


@pytest.mark.parametrize("id", ["h", "\uff28"])
async def test_an_id_in_another_case_or_width_is_the_known_facility(h, id):
    await h.report()
    receipt = await h.table(id=id, ed_status="closed")
    assert receipt["accepted"] == ["H"] and "is taken as H" in receipt["warnings"][0]["message"]
    await h.patch({"remarks": "Flood"}, id=id)
    assert (await h.ed(), list(h.broker.core.facilities.by_id)) == ("closed", ["H"])
    refusal = await h.call("DUTY", "PUT", f"/api/registry/{id}", 400, json={"name": "General"})
    assert "only in case or width from H" in refusal["error"]


@pytest.mark.parametrize("other", ["h", "OLD"])
async def test_an_input_cannot_undo_its_own_closure_under_another_id(start, other):
    h = Sources(await start(clients=[*CLIENTS, client("STATE", "publish", facilities=["*"])]))
    await h.call("DUTY", "PUT", "/api/registry/H", 201, json={"aliases": ["OLD"]})
    wards = f"id,service,available\nH,burnUnit,1\n{other},surgery,2\n"
    await h.call("STATE", "POST", "/api/reports", content=wards)
    rows = f"id,ed_status\nH,closed\n{other},normal\n"
    answer = await h.broker.http("POST", "/api/reports", content=rows, headers=bearer("STATE"))
    assert "two statuses for one time" in answer.json()["refused"][0]["message"]
    assert (await h.ed(), await h.marks()) == ("closed", {"refused"})
    assert await h.free() == {"burnUnit": 1, "surgery": 2}


async def test_a_near_miss_with_another_name_is_refused_and_casts_doubt(h):
    await h.report(minutes=-1)
    refusal = await h.table(409, id="h", name="Harbour", ed_status="closed")
    assert "send H, or an id of its own" in refusal["error"]
    assert (await h.ed(), await h.marks()) == ("normal", {"refused"})


@pytest.mark.parametrize("what", ["ER", "diversion", "Emergency room"])
async def test_a_word_for_the_ed_restricts_no_service(h, what):
    await h.report()
    assert (await h.restrict(what, 400))["error"].endswith("give ed")
    assert await h.free() == {}


async def test_a_restricted_facility_closes_an_ed_that_was_never_reported(h):
    await h.table(service="burnUnit", available=3)
    await h.restrict("facility")
    assert await h.ed() == "closed"


async def test_a_bounded_client_does_not_learn_whose_alias_an_id_is(start):
    clients = [*CLIENTS, client("OTHER", "publish", facilities=["OLD*"])]
    h = Sources(await start(clients=clients))
    entry = {"name": "Secret", "aliases": ["OLD"]}
    await h.call("DUTY", "PUT", "/api/registry/SECRET-ID", 201, json=entry)
    for id in ("OLD", "old"):
        refusal = await h.table(403, who="OTHER", id=id, ed_status="closed")
        assert "SECRET" not in str(refusal)
