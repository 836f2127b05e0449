"""The retention paper: its codecs, closed forms, bound and allocations."""

import json
from itertools import combinations

import numpy as np
import pytest

from support import needs
from xorcast.cli import main
from xorcast.lab.sim.retention._audience import Audience
from xorcast.lab.sim.retention._codecs import decode, encode, place, schedule
from xorcast.lab.sim.retention._comparison import compare_deliveries, measure_codec
from xorcast.lab.sim.retention._delivery_rates import Delivery, DeliveryRates
from xorcast.lab.sim.retention._lower_bound import lower_bound
from xorcast.server.policies._allocation import Problem, heca, hoca

W21, W12 = 0, 1


@pytest.mark.parametrize(("fractions", "man_part_2"), [((0.1, 0.2), (3, 7)), ((0.2, 0.1), (9, 1))])
def test_the_worked_example(fractions, man_part_2):
    rng, size = np.random.default_rng(0), 200_000
    slot = place([W21, W21, W21, W12, W12], fractions, size, rng)
    man, pcd = schedule(Delivery.MAN, slot), schedule(Delivery.PCD, slot)
    assert [it for it in man if len(it) == 1] == [[(W21, 0)]] * 3 + [[(W12, 0)]] * 2
    assert [it for it in pcd if len(it) == 1] == [[(W21, 0)], [(W12, 0)]]
    assert sorted(it for it in man if len(it) == 2) == sorted(
        [(slot.demands[a], 1 << b), (slot.demands[b], 1 << a)] for a, b in combinations(range(5), 2)
    )
    assert [it for it in pcd if len(it) == 2] == [
        [(w, 1 << k), (w, 2 << k)] for w in (W21, W12) for k in range(4)
    ]
    assert [it for it in pcd if len(it) > 2] == [it for it in man if len(it) > 2]

    chunks, alone = (
        dict(enumerate(rng.integers(0, 256, (2, size), np.uint8))),
        [q * (1 - q) ** 4 for q in fractions],
    )
    for delivery, parts, counts in (Delivery.MAN, man, man_part_2), (Delivery.PCD, pcd, (4, 4)):
        packets = encode(delivery, slot, chunks)
        part_2 = sum(len(packet) for packet, it in zip(packets, parts, strict=True) if len(it) == 2)
        assert part_2 / size == pytest.approx(np.dot(counts, alone), rel=0.01)
        for viewer, chunk in enumerate(slot.demands):
            cache = slot.cache(viewer, chunks)
            assert (cache[chunk] != chunks[chunk]).mean() > 0.7
            assert (decode(delivery, slot, viewer, cache, packets) == chunks[chunk]).all()


@pytest.mark.parametrize("delivery", Delivery)
@pytest.mark.parametrize(
    ("audience", "fractions"),
    [
        (Audience(2, 2, 2, 1, 1), [0.7, 0.3, 0.1, 0]),
        (Audience(2, 1, 4, 0.5, 0), [1, 0.2]),
        (Audience(2, 2, 2, 1, 0.5, is_synchronous=True), [0.3] * 4),
    ],
    ids=["asynchronous", "one chunk", "synchronous"],
)
def test_the_closed_forms_agree_with_the_bytes_that_the_codecs_send(delivery, audience, fractions):
    fractions = np.array(fractions, float)
    expected = DeliveryRates(audience).rate(delivery, fractions)
    assert measure_codec(audience, delivery, fractions, seed=0) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("delivery", Delivery)
def test_the_gradient_is_the_rates_own(delivery):
    problem = DeliveryRates(Audience(3, 2, 3, 1, 0.5)).problem(delivery, 1)
    fractions = np.random.default_rng(0).random(6)
    slopes = [(problem.rate(fractions + step) - problem.rate(fractions)) / 1e-6 for step in 1e-6 * np.eye(6)]
    assert problem.gradient(fractions) == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize("is_synchronous", [False, True])
def test_the_schemes_keep_their_order_at_every_memory(is_synchronous):
    audience = Audience(6, 2, 4, 0.8, 0.5, is_synchronous)
    for memory in 0, 0.25, 0.5, 1, 2, 4, 6:
        rates, held = compare_deliveries(audience, memory)
        assert rates["bound"] <= rates["pcd-heca"] <= rates["man-heca"] + 1e-9
        assert (
            rates["pcd-heca"] <= rates["pcd-hoca"] + 1e-9 <= min(rates["man-hoca"], rates["uncoded"]) + 1e-5
        )
        assert all(it.sum() <= 2 * memory + 1e-9 for it in held.values())
        assert rates["bound"] > 0 or memory > 2


def test_the_bound_where_it_can_be_worked_out_by_hand():
    """With one file n = z = 1, and the bound is the best of its two chances over v."""
    assert lower_bound(Audience(1, 1, 4, 0, 0), 0.25) == pytest.approx(
        (1 - np.exp(-2)) * (1 - np.exp(-0.5)) * 0.75, rel=0.01
    )


def test_heca_finds_what_hoca_cannot():
    popularity = np.array([4.0, 2, 1])
    problem = Problem(popularity, np.ones(3), 1.6, lambda held: float(popularity @ (1 - held) ** 2))
    assert hoca(problem) == pytest.approx([0.8, 0.8, 0])
    assert heca(problem) == pytest.approx([0.8, 0.6, 0.2], abs=0.01)


def test_the_command_compares_both_kinds_of_arrival(capsys):
    assert (
        main(
            [
                "sim",
                "retention",
                "--files",
                "2",
                "--chunks",
                "2",
                "--arrivals",
                "1",
                "--memory",
                "0.5",
                "--codecs",
                "--json",
            ]
        )
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    for kind in "asynchronous", "synchronous":
        measured = result["codec_rates"][kind]
        assert measured == pytest.approx({name: result["rates"][kind][name] for name in measured}, rel=0.03)
        assert len(measured) == 5


@pytest.mark.slow
def test_the_figures_of_both_papers_are_drawn(tmp_path):
    names = "online-2", "online-4", "retention-3", "retention-4", "retention-5"
    rows = (needs.real_media().parent / "traces/movietweetings-100k.dat").read_text().splitlines(True)
    (tmp_path / "trace").write_text("".join(rows[:6000]))
    options = "--quick", "--out", tmp_path, "--trace", tmp_path / "trace", *(f"--only={it}" for it in names)
    assert main(["sim", "figures", *map(str, options)]) == 0
    for name in names:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert len((tmp_path / f"{name}.csv").read_text().splitlines()) > 8
