import sys
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import broker as api
from tests.outputs.test_webhooks import hook
from tests.support.examples import examples
from tests.support.harness import run
from tests.support.receiver import Receiver
from tests.support.samples import DATA, FULL_REPORT, ROOT, ago, facility, oru, qsb, report

PYTHON = {"program": (sys.executable,)}
EXAMPLES = examples("python.md", "python")


def beds(reading):
    return {f.id: f.services[0].beds.available for f in reading.report.facilities}


@pytest.mark.parametrize("name", ["full-report.xml", "have1.xml", "have1-2006.xml", "draft.xml"])
def test_every_dialect_is_read_and_written_both_ways(name):
    def counts(reading):
        facilities = reading.report.facilities
        return {f.id: [s.beds and s.beds.available for s in f.services] for f in facilities}

    reading = api.read((DATA / name).read_bytes())
    assert any(map(any, counts(reading).values()))
    assert counts(api.read(api.write_have(reading))) == counts(reading)
    assert counts(api.parse_rtb(api.write_rtb(reading))) == counts(reading)


@pytest.mark.parametrize("wrap", [bytes, oru])
def test_a_refused_facility_raises_unless_the_rest_is_asked_for(wrap):
    data = wrap(report(facility("A", 1), facility("B", "many")))
    with pytest.raises(api.BrokerError, match=r"facility B, line \d+: <availableCount> has 'many'"):
        api.read(data)
    reading = api.read(data, partial=True)
    assert (beds(reading), [finding.facility for finding in reading.refused]) == ({"A": 1}, ["B"])


def test_a_refused_row_of_an_rtb_raises_too():
    rtb = api.write_rtb(api.read(report(facility("A", 1), facility("B", 77))))
    damaged = rtb.replace(b"|77\r", b"|many\r")
    with pytest.raises(api.BrokerError, match="facility B"):
        api.parse_rtb(damaged)
    assert beds(api.parse_rtb(damaged, partial=True)) == {"A": 1}


def test_a_time_without_an_offset_is_read_in_the_given_zone_with_a_warning():
    data = report(facility(updated="2020-01-01T12:00:00"))
    reading = api.read(data, timezone=ZoneInfo("America/Chicago"))
    assert reading.report.facilities[0].last_update.utcoffset() == timedelta(hours=-6)
    assert [(w.facility, "no offset" in w.message) for w in reading.warnings] == [("A", True)]


@pytest.mark.parametrize("order", [1, -1])
def test_only_the_latest_status_of_a_facility_is_kept(order):
    both = [facility("A", 1, updated=ago(hours=2)), facility("A", 2, updated=ago(hours=1))]
    reading = api.read(report(*both[::order]))
    assert (len(reading.report.facilities), beds(reading)) == (1, {"A": 2})
    assert "only the latest" in str(reading.warnings[0])


@pytest.mark.parametrize("write", [api.write_have, api.write_rtb])
def test_a_drill_stays_a_drill(write):
    live, drill = api.read(report()), api.read(oru(report(), mode="T"))
    written = (write(live), write(drill), write(live.report, drill=True))
    assert [api.read(data).drill for data in written] == [False, True, True]


@pytest.mark.parametrize("write", [api.write_have, api.write_rtb])
def test_a_time_with_no_zone_is_not_written(write):
    hospital = api.model.Facility(id="A", last_update=datetime.fromisoformat("2020-01-01T12:00"))
    with pytest.raises(
        api.BrokerError, match=r"report.facilities\[0\].last_update has no time zone"
    ):
        write(api.model.Report(facilities=(hospital,)))


async def test_a_push_names_the_overdue_and_keeps_them_when_written_again(broker):
    peer = await broker.connect()
    assert api.parse_rtb((await peer.ask(qsb())).raw).report.facilities == ()
    late = facility("LATE", 3, updated=ago(days=2), more="<remarks>Call first</remarks>")
    await (await broker.connect()).publish(facility("A", 1), late)
    raw = (await peer.receive()).raw
    push = api.parse_rtb(raw)
    assert (beds(push), push.overdue) == ({"A": 1, "LATE": 3}, {"LATE"})
    assert push.report.facilities[1].remarks.text == "Call first"
    assert api.read(raw) == push == api.parse_rtb(api.write_rtb(push))
    with pytest.raises(api.BrokerError, match="refusal"):
        api.parse_rtb((await peer.ask(qsb(filters="||north"))).raw)


@pytest.mark.parametrize("envelope", [None, "de2"])
async def test_a_webhooks_have_names_the_overdue_and_keeps_them(start, envelope):
    async with Receiver() as receiver:
        broker = await start(webhooks=hook(receiver, format="have", envelope=envelope))
        late = facility("LATE", 3, updated=ago(days=2))
        await (await broker.connect()).publish(facility("A", 1), late)
        body = (await receiver.next()).body
    reading = api.read(body)
    assert (beds(reading), reading.overdue) == ({"A": 1, "LATE": 3}, {"LATE"})
    for again in (oru(body), api.write_have(reading), api.write_rtb(reading)):
        assert api.read(again).overdue == {"LATE"}


async def test_a_brokers_groups_name_the_overdue(broker):
    late = facility("LATE", 3, updated=ago(days=2))
    await (await broker.connect()).publish(facility("A", 1), late)
    reading = api.read((await broker.http("GET", "/fhir/Group")).content)
    assert (beds(reading), reading.overdue) == ({"A": 1, "LATE": 3}, {"LATE"})


def test_only_a_later_status_in_a_batch_ends_an_overdue_mark():
    old = api.read(report(facility("A", 1, updated=ago(days=2)))).report
    marked = oru(api.write_have(api.Reading(report=old, overdue=frozenset("A"))))
    for later, overdue in (
        (facility("A", 2), set()),
        (facility("A", "many"), {"A"}),
        (facility("B", 2), {"A"}),
    ):
        assert api.read(marked + oru(report(later)), partial=True).overdue == overdue


@pytest.mark.parametrize(
    ("function", "given", "error", "words"),
    [
        (api.read, b"", api.BrokerError, "is empty"),
        (api.read, FULL_REPORT[:900], api.BrokerError, "not well-formed"),
        (api.read, qsb(), api.BrokerError, "holds no report"),
        (api.read, "report.xml", TypeError, "bytes, not str"),
        (api.parse_rtb, FULL_REPORT, api.BrokerError, "not an HL7 message"),
        (api.parse_rtb, oru(report()), api.BrokerError, r"expected RTB\^Z09"),
        (api.write_have, FULL_REPORT, TypeError, "not bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(function, given, error, words):
    with pytest.raises(error, match=words):
        function(given)


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "reference/python.md").read_text()
    assert [name for name in api.__all__ if f"| `{name}" not in page] == []
    assert all(getattr(api, name) and name in dir(api) for name in api.__all__)
    assert not hasattr(api, "Hub")


async def test_importing_the_package_imports_nothing_else():
    script = "import sys; old = set(sys.modules); import broker; print(set(sys.modules) - old)"
    assert await run("-c", script, **PYTHON) == (0, "{'broker'}\n", "")


@pytest.mark.parametrize(("code", "printed"), EXAMPLES, ids=range(len(EXAMPLES)))
async def test_the_examples_do_as_the_docs_say(tmp_path, code, printed):
    (tmp_path / "report.xml").write_bytes(FULL_REPORT)
    (tmp_path / "test_example.py").write_text(code)
    if printed:
        assert await run("test_example.py", cwd=tmp_path, **PYTHON) == (0, printed, "")
    else:
        status, out, _ = await run("-m", "pytest", cwd=tmp_path, **PYTHON)
        assert (status, f"{code.count('def test_')} passed" in out) == (0, True), out


# Reading the server and its libraries would take ten times as long as the public API alone.
# Whatever is not read becomes Any, and `disallow_any_expr` fails an example that meets one.
CHECKER_SETTINGS = """
[mypy]
strict = True
follow_imports = skip
[mypy-broker.*,msgspec.*,pytest.*,_pytest.*,httpx.*]
follow_imports = silent
[mypy-broker.app.*,broker.config.*,broker.core.*,broker.inbox]
follow_imports = skip
[mypy-examples.*]
disallow_any_expr = True
"""


async def test_a_type_checker_passes_the_examples_and_catches_a_wrong_name(tmp_path):
    (settings := tmp_path / "mypy.ini").write_text(CHECKER_SETTINGS)
    (folder := tmp_path / "examples").mkdir()
    (folder / "__init__.py").touch()
    for number, (code, _) in enumerate([*EXAMPLES, ("import broker\nbroker.reed\n", "")]):
        (folder / f"example{number}.py").write_text(code)
    # The cache is its own, as one made with other settings would be thrown away at each run.
    options = ("--config-file", settings, "--cache-dir", ".mypy_cache/examples")
    _, out, _ = await run("-m", "mypy", *options, folder, cwd=ROOT, **PYTHON)
    errors = [line for line in out.splitlines() if ": error: " in line]
    assert ['no attribute "reed"' in error for error in errors] == [True], out
