import flowq


def generation(index, seq=None, key=(), node="draw"):
    event = {"type": "generation_complete", "node_id": node, "index": index, "key": key, "outputs": {"output": index}}
    return event | ({"job_seq": seq} if seq else {})


def output(value, disposition="append", name="output", key=(), **fields):
    about = {"type": "output_update", "node_id": "draw", "output_name": name, "key": list(key)}
    return about | {"value": value, "disposition": disposition} | fields


def view_of(*events, **options):
    view = flowq.View(**options)
    for event in events:
        view.apply(event)
    return view


def test_variants_are_kept_by_index_once_each():
    view = view_of(generation(2), generation(0), generation(1), generation(0), generation(0, node="other"))
    assert [event["index"] for event in view.variants("draw")] == [0, 1, 2]
    assert view.variants("unheard of") == []


def test_a_latest_only_job_keeps_one_variant():
    view = view_of(*map(generation, range(8)), generation(3), latest_only=True)
    assert [event["index"] for event in view.variants("draw")] == [7]


def test_chunks_append_and_repeated_ones_are_ignored():
    chunks = [output(letter, chunk=position) for position, letter in enumerate("hello")]
    assert view_of(*chunks[:3], *chunks[1:], output(None, done=True)).display("draw") == "hello"


def test_a_retry_replaces_what_was_appended():
    first = [output("x", chunk=0), output("y", chunk=1), output("z", chunk=2)]
    assert view_of(*first, output("a", "replace", chunk=0), output("b", chunk=1)).display("draw") == "ab"


def test_a_whole_value_replaces_and_may_be_appended_to():
    assert view_of(output("a"), output("b", "replace"), output("c", "replace")).display("draw") == "c"
    assert view_of(output("c", "replace"), output("d"), output("e")).display("draw") == "cde"


def test_each_key_has_its_own_display_and_other_chunks_make_a_list():
    view = view_of(output(1, key=[0], chunk=0), output("b", key=[1], chunk=0), output(None, key=[0], chunk=1))
    assert (view.display("draw", key=[0]), view.display("draw", key=[1])) == ([1, None], "b")


def test_a_generation_takes_the_place_of_its_own_preview_only():
    previews = [output("rough", "replace", "preview", key=[number]) for number in (0, 1)]
    view = view_of(*previews, generation(0, key=(0,)))
    assert [view.display("draw", "preview", [number]) for number in (0, 1)] == [None, "rough"]


def test_a_new_run_clears_failures_and_keeps_variants_and_a_replay_changes_nothing():
    events = [
        generation(0, seq=1),
        {"type": "item_failed", "job_seq": 2},
        {"type": "job_update", "status": "failed", "error": "1 item failed.", "job_seq": 3},
    ]
    view = view_of(*events, *events)
    assert (view.status, len(view.failures)) == ("failed", 1)
    view.apply({"type": "job_update", "status": "queued", "job_seq": 4})
    assert (view.error, view.failures, len(view.variants("draw"))) == (None, [], 1)
