import math
import random

import PIL.Image
import pytest

import flowq
from flowq import FlowqError, Workflow
from flowq.kernel.messages import DROPPED, FAILED, VALUE
from simulator import simulate

BEST = "flowq.control.Best"


@flowq.node("best_test.Score", outputs={"output": flowq.single()}, retries=0)
def score_of(item: dict):
    if item["score"] == "fail":
        raise ValueError("the judge is away")
    return {} if item["score"] == "drop" else {"output": item["score"]}


@flowq.node("best_test.Name", outputs={"output": flowq.single()}, retries=0)
def name_of(item: dict):
    if item["name"] == "fail":
        raise ValueError("not drawn")
    return {} if item["name"] == "drop" else {"output": item["name"]}


@flowq.node("best_test.Red")
def redness(image: flowq.Image) -> int:
    return image.to_pil().convert("RGB").resize((1, 1), PIL.Image.Resampling.BOX).getpixel((0, 0))[0]


def contest(parents, count=1, **options):
    """Each parent is a list of scores, or of (name, score)."""
    pairs = [[each if isinstance(each, tuple) else ("item", each) for each in parent] for parent in parents]
    workflow = Workflow()
    item = workflow.each(workflow.each([[{"name": n, "score": s} for n, s in parent] for parent in pairs]))
    name, score = workflow.add(name_of, id="name", item=item), workflow.add(score_of, id="score", item=item)
    workflow.add(BEST, id="best", item=name, score=score, count=count)
    return simulate(workflow, trace=True, **options)


def keys(job, kind=VALUE):
    return sorted(trail for sent, trail, _ in job.messages["best", "output"] if sent == kind)


@pytest.mark.parametrize("seed", range(12))
def test_each_parents_highest_win_and_the_lowest_key_wins_a_tie(seed):
    dice = random.Random(seed)
    parents = [[dice.choice([-1, 0, 0.5, 1, 1.0, 7]) for _ in range(dice.randrange(7))] for _ in range(5)]
    count = dice.randint(1, 3)
    job = contest(parents, count, shuffle=seed, window=dice.choice([2, 1000]))
    ranked = [sorted(range(len(scores)), key=lambda n: (-scores[n], n)) for scores in parents]
    assert keys(job) == sorted((parent, n) for parent, order in enumerate(ranked) for n in order[:count])
    assert keys(job, DROPPED) == sorted((parent, n) for parent, order in enumerate(ranked) for n in order[count:])


@pytest.mark.parametrize("bad", [math.nan, "9", None, True, [9]])
def test_a_score_that_is_no_number_fails_its_item_alone(bad):
    job = contest([[bad, -math.inf, -3]])
    assert job.failures == [("best", (0, 0), f"Its score is {bad!r}. Give a number for each item.")]
    assert keys(job) == [(0, 2)]


@pytest.mark.parametrize("shuffle", range(4))
def test_a_failure_on_either_side_leaves_its_parent_no_winner_and_a_drop_takes_no_part(shuffle):
    others = [("c", 1), ("d", 0)]
    parents = [[("fail", 9), *others], [*others, ("a", "fail")], [("drop", "fail"), ("fail", "drop"), *others]]
    job = contest(parents, shuffle=shuffle)
    assert {node for node, _, _ in job.failures} == {"name", "score"}
    assert keys(job, FAILED) == [(0, 0), (0, 1), (1, 0), (1, 2), (2, 1)]
    assert keys(job, DROPPED) == [(0, 2), (1, 1), (2, 0), (2, 3)]
    assert job.results["best"] == [((2, 2), "c")]
    skipping = contest(parents, shuffle=shuffle, on_error="skip")
    assert skipping.results["best"] == [((0, 1), "c"), ((1, 0), "c"), ((2, 2), "c")]


@flowq.node("best_test.Tries", retries=0)
def tries(breaks: bool):
    yield from (1, 2)
    if breaks:
        raise ValueError("the third is lost")


def test_the_items_of_a_generator_that_stopped_short_have_no_winner():
    workflow = Workflow()
    item = workflow.add(tries, breaks=workflow.each([True, False]))
    workflow.add(BEST, id="best", item=item, score=item)
    assert simulate(workflow).results["best"] == [((1, 1), 2)]


def test_a_beaten_item_is_let_go_before_its_parent_ends():
    sent = [(kind, trail[-1]) for kind, trail, _ in contest([[1, 3, 2, 4]]).messages["best", "output"] if trail[1:]]
    assert sent == [(DROPPED, 0), (DROPPED, 2), (DROPPED, 1), (VALUE, 3)]


@pytest.mark.parametrize(
    ("wiring", "message"),
    [
        (lambda item, one: {"item": item}, '"score" reads a stream'),
        (lambda item, one: {"item": item, "score": one}, "must be of the same items"),
        (lambda item, one: {"item": item, "score": item, "count": 0}, "nothing would be kept"),
    ],
)
def test_a_best_that_cannot_choose_is_refused_at_submission(wiring, message):
    workflow = Workflow()
    workflow.add(BEST, **wiring(workflow.each([1, 2]), workflow.input("one", 1)))
    with pytest.raises(FlowqError, match=message):
        simulate(workflow)


def test_a_winners_score_follows_it_through_pixel_nodes_and_is_in_no_input():
    workflow = Workflow()
    drawn = workflow.add("lib.pillow.draw.Background", color=workflow.each(["#100", "#900", "#300"]), width=4, height=4)
    winner = workflow.add(BEST, item=drawn, score=workflow.add(redness, image=drawn))
    large = workflow.add("nodetool.image.Upscale", image=winner, model="lanczos")
    workflow.output("blurred", workflow.add("nodetool.image.Blur", image=large))
    workflow.output("winner", winner)
    workflow.output("seen", workflow.add("best_test.Metadata", image=winner))
    job = simulate(workflow)
    assert [image.metadata["score"] for name in ("winner", "blurred") for image in job.values(name)] == [0x99, 0x99]
    assert job.values("seen") == [{}]


@flowq.node("best_test.Metadata")
def metadata_of(image: flowq.Image) -> dict:
    return image.metadata
