"""The GPU benchmark on a few nodes, and its audit."""

from functools import partial

import pytest

from benchmarks.gpus.audit import Audit, Place
from benchmarks.gpus.experiments import without_departures
from benchmarks.gpus.peers import BestFit, Fgd
from benchmarks.gpus.product import Stowplan
from benchmarks.gpus.trace import Job, Machine

MACHINES = [Machine(name, 96_000, 100_000, cards, "T4") for name, cards in (("a", 2), ("b", 2))]
WHOLE, PAIR, SHARE = Job(4000, 100, 1, 1000, ()), Job(4000, 100, 2, 1000, ("T4",)), Job(1000, 100, 1, 600, ())


def test_the_audit_raises_at_an_overfull_card_and_at_a_needless_refusal():
    audit = Audit(MACHINES)
    audit.start(0, SHARE, Place(0, (0,)))
    with pytest.raises(AssertionError, match="although it fits"):
        audit.refuse(PAIR)
    with pytest.raises(AssertionError, match="overfills"):
        audit.start(1, SHARE, Place(0, (0,)))


@pytest.mark.parametrize("make", [BestFit, Fgd, partial(Stowplan, plans=True)])
def test_every_scheduler_fits_one_large_share_on_each_card(make):
    assert without_departures(make, MACHINES, [SHARE], 0) == {"allocated": 60}


def test_a_move_frees_a_node_after_departures():
    scheduler = Stowplan(audit := Audit(MACHINES), [WHOLE, PAIR], plans=True)
    for number in range(4):
        scheduler.arrive(number, WHOLE)
    for number in {place.node: number for number, (_, place) in audit.running.items()}.values():
        scheduler.leave(number)
    scheduler.arrive(4, PAIR)
    assert (scheduler.moves, audit.allocated) == (1, audit.capacity)
