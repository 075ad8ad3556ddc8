import asyncio
import gc
import itertools
import logging
import os
from functools import partial

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from tests.support.harness import CoreAlone, Process, Running
from tests.support.peers import Endpoint
from tests.support.postgres import Postgres

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis would also draw the literals of whichever of our modules are imported. A seed would
# then give other examples after each edit, and on each worker.
providers._get_local_constants = providers.Constants


def pytest_addoption(parser):
    parser.addoption("--seed", default="1", help="for the fuzz, model and fault tests")
    parser.addoption("--fuzz-rounds", type=int, default=1000, help="inputs for each fuzz test")
    parser.addoption("--kills", type=int, default=4, help="faults in each fault test")
    parser.addoption("--model-runs", type=int, default=15, help="runs of the state machine")
    parser.addoption("--old-faults", action="store_true", help="have the machine find old faults")


def pytest_collection_modifyitems(items):
    # These are the long tests. Begun first, they keep no worker busy alone at the end.
    items.sort(key=lambda item: item.path.parent.name not in ("system", "board"))


def pytest_collection_finish():
    # As in a broker's own process: the collector need not walk all that was imported, or often.
    gc.freeze()
    gc.set_threshold(20_000, 20, 10)


@pytest.fixture(autouse=True)
async def no_task_outlives_its_test():
    """All tests share one event loop."""
    before = asyncio.all_tasks()
    yield
    left = asyncio.all_tasks() - before - {asyncio.current_task()}
    for task in left:
        task.cancel()
    await asyncio.gather(*left, return_exceptions=True)


@pytest.fixture(scope="session")
def shared_postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def postgres(shared_postgres):
    shared_postgres.drop_databases()  # Those of the last test, whose brokers have now stopped.
    return shared_postgres


@pytest.fixture(params=["sqlite", "postgres"])
def db(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return str(tmp_path / "store.db")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
async def start(tmp_path, caplog):
    """`await start(**settings)` gives a real broker on free ports, inside the test's loop."""
    caplog.set_level(logging.INFO, "broker")
    started, numbers = [], itertools.count()

    async def start(kind=Running, /, **settings):
        running = kind({"db": str(tmp_path / f"{next(numbers)}.db"), **settings})
        started.append(running)
        return await running.start()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", os.devnull)  # Each feed would load the system's authorities.
        yield start
    for running in reversed(started):
        await running.stop()
    # An exception that the broker survived is still a fault.
    records = caplog.get_records("call") + caplog.records
    assert [r.getMessage() for r in records if r.levelno >= logging.ERROR] == []


@pytest.fixture
def start_core(start):
    """As `start`, for a test of rules that needs no sockets."""
    return partial(start, CoreAlone)


@pytest.fixture
async def broker(start):
    return await start()


@pytest.fixture
async def spawn():
    """`await spawn("serve", ...)` gives a real broker in a process of its own."""
    spawned = []

    async def spawn(*arguments, **options):
        spawned.append(Process(*arguments, **options))
        return await spawned[-1].start()

    yield spawn
    for process in spawned:
        await process.stop()
        assert [line for line in process.log if "traceback" in line or "line" in line] == []


@pytest.fixture
async def endpoint():
    endpoint = Endpoint()
    yield endpoint
    endpoint.close()
