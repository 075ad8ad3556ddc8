"""Runs the machine. `--seed` varies the runs, and `--model-runs` says how many there are."""

import logging
from collections import Counter

import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.core.model.machine import MISHAPS, Machine
from tests.core.model.old_faults import FAULTS, all_good_news_is_unknown


@pytest.fixture
def run(request, caplog):
    caplog.set_level(logging.CRITICAL, "broker")  # The machine makes many writes fail.
    tally = Counter()

    def run(*phases):
        options = request.config.option
        chosen = settings(
            max_examples=options.model_runs,
            stateful_step_count=30,
            phases=phases,
            report_multiple_bugs=False,
        )
        run_state_machine_as_test(seed(options.seed)(lambda: Machine(tally)), settings=chosen)
        return tally

    yield run
    print(f"\n{request.node.name}: {dict(tally)}")


def test_no_output_is_more_open_than_what_was_said_and_good_news_gets_through(run):
    tally = run(Phase.generate, Phase.shrink)
    assert tally.keys() >= {*MISHAPS, "restores", "retirements", "shared commits", "held open"}


@pytest.mark.parametrize("put_back", FAULTS)
def test_old_faults_are_found(run, put_back, monkeypatch, request):
    put_back(monkeypatch)  # Even a quick run shows that it still fits the source.
    if put_back is not all_good_news_is_unknown and not request.config.option.old_faults:
        pytest.skip("needs --old-faults")
    with pytest.raises(AssertionError, match=f"^({FAULTS[put_back]})") as found:
        run(Phase.generate)
    print(f"\nFound: {str(found.value).splitlines()[0]}", end="")
