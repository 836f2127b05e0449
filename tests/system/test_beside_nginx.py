"""No real player or tool fares worse through xorcast than through plain nginx in the same run."""

from dataclasses import replace
from itertools import accumulate

import pytest
import uvloop

from support import needs
from xorcast.lab.bench._players import compare, programs_for
from xorcast.lab.players._cases import CASES
from xorcast.lab.players._trial import Lag, Trials

SLOWER_BY_S = 1
# A head start and a look-ahead come to far less of these long titles.
MOST_FETCHED_SHARE = 0.5


@pytest.fixture(scope="module")
def outcomes(request, tmp_path_factory):
    """The cases that were selected run together, so that their waiting overlaps."""
    chosen = [it for it in request.session.items if getattr(it, "function", None) is test_it_plays_as_well]
    cases = [CASES[it.callspec.params["name"]] for it in chosen]
    for program in programs_for(cases):
        needs.program(program)
    return uvloop.run(compare(tmp_path_factory.mktemp("players"), cases))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_plays_as_well(outcomes, name):
    case, nginx, xorcast = CASES[name], outcomes[name]["nginx"], outcomes[name]["xorcast"]
    print(f"nginx: {nginx}\nxorcast: {xorcast}")
    faultless = None, None if case.is_download else 0
    assert (nginx.fault, nginx.rebuffers) == faultless, "the case or the machine is at fault"
    assert (xorcast.fault, xorcast.rebuffers) == faultless
    assert xorcast.start_s <= nginx.start_s + SLOWER_BY_S
    if case.seek_to_s is not None:
        assert xorcast.seek_s <= nginx.seek_s + SLOWER_BY_S
    if case.counts_bytes:
        assert 0 < xorcast.fetched_share < MOST_FETCHED_SHARE


@pytest.mark.slow
@pytest.mark.parametrize(("spoilt_tries", "tries", "rebuffers"), [(1, 2, None), (9, 3, 1)])
def test_only_a_spoilt_control_is_tried_again(monkeypatch, tmp_path, spoilt_tries, tries, rebuffers):
    case, urls, run = replace(CASES["download, curl"], length_s=8, counts_bytes=True), [], Trials.run
    for program in programs_for([case]):
        needs.program(program)

    async def spoil(trials, case, program, url, original):
        urls.append(url)
        outcome = await run(trials, case, program, url, original)
        return replace(outcome, rebuffers=1) if urls.count(url) <= spoilt_tries else outcome

    monkeypatch.setattr(Trials, "run", spoil)
    nginx, xorcast = uvloop.run(compare(tmp_path, [case]))[case.name].values()
    assert sorted(map(urls.count, set(urls))) == [1, tries]
    assert (nginx.rebuffers, xorcast.rebuffers) == (rebuffers, 1)
    assert nginx.fetched_share == 1


@pytest.mark.parametrize(
    ("speed", "steps_s", "rebuffers"),
    [
        pytest.param(1, [0.25] * 40, 0, id="steady"),
        pytest.param(1, [0, 0, 0.75] * 20, 0, id="told in coarse steps"),
        pytest.param(1, [0.25, 600, 0.25, -9, 0.25], 0, id="timestamps jump"),
        pytest.param(1, [0.25] * 4 + [0] * 40, 1, id="frozen for good"),
        pytest.param(1, ([0] * 6 + [0.25] * 8) * 2, 2, id="frozen twice"),
        pytest.param(1, [10] + [0] * 6, 1, id="frozen after a skip"),
        pytest.param(2, [0.5] * 40, 0, id="double speed"),
        pytest.param(2, [0.25] * 20, 2, id="double speed plays at single"),
    ],
)
def test_a_position_that_falls_behind_the_clock_is_a_rebuffer(speed, steps_s, rebuffers):
    lag = Lag(0, 0, speed)
    for look, position_s in enumerate(accumulate(steps_s), 1):
        lag.note(look / 4, position_s)
    assert lag.rebuffers == rebuffers
