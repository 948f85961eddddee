"""The simulator's Redis answers as a real one does, through the scripts that fence out an old leader."""

import random

import pytest

from flowq.bus.claims import Claims, Fenced
from flowq.bus.connection import Bus, BusError
from flowq.bus.reports import Reports
from flowq.protocol.tasks import START, Claim, Report
from simulation.redis import Redis


def outcome(action, *arguments):
    try:
        return action(*arguments)
    except (Fenced, BusError) as error:
        return "fenced" if isinstance(error, Fenced) else "refused"


@pytest.mark.parametrize("seed", range(3))
def test_random_commands_get_the_same_answers(valkey, seed):
    dice, model, bus = random.Random(seed), Redis(), Bus(valkey.url, "default")
    claims, reports, seen = Claims(bus), Reports(bus), set()
    for number in range(1500):
        epoch, names = dice.randint(1, 3), dice.sample("abcdef", dice.randint(1, 3))
        offered = {name: Claim("slot", "job", name, [(number,)]) for name in names}
        real, modelled, *arguments = dice.choice(
            [
                (claims.establish, model.establish, epoch, offered),
                *[(claims.offer, model.offer, epoch, offered)] * 3,
                (claims.take_back, model.take_back, epoch, names),
                (claims.remove, model.remove_claims, epoch, names),
                *[(claims.claim, model.claim, names[0])] * 2,
                (claims.withdrawn, model.withdrawn, names),
                (claims.tasks, model.tasks),
                (claims.known_epoch, model.known_epoch),
                (reports.send, model.send_report, Report("slot", str(number))),
            ]
        )
        answer = outcome(real, *arguments)
        assert outcome(modelled, *arguments) == answer, (number, real.__name__, arguments)
        seen.add(answer if isinstance(answer, str) else "answered")
        if dice.random() < 0.1:
            count = dice.randint(1, 4)
            ours, theirs = model.read(START, 0, count), reports.read(START, 0, count)
            assert ours[1:] == theirs[1:]
            assert outcome(model.trim, epoch, ours.cursor, names) == outcome(reports.trim, epoch, theirs.cursor, names)
        if dice.random() < 0.03:
            model.full = not model.full
            valkey.client.config_set("maxmemory", int(model.full))
        if dice.random() < 0.03:
            model.wipe()
            valkey.client.flushall()
    assert seen == {"answered", "fenced", "refused"}
