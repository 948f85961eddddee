"""Which errors are one cause."""

import pytest

from flowq.farm.failure_groups import cause_of, grouped

PHOTO = {"type": "image", "sha256": "a" * 64, "size": 9, "format": "jpeg", "width": 4, "height": 3}


def failure(error, node="image", **inputs):
    return {"node": node, "key": [0], "inputs": inputs, "error": error, "attempts": 1}


@pytest.mark.parametrize(
    ("cause", "errors"),
    [
        (
            "CUDA out of memory. Tried to allocate <size>. GPU <n> has <size> free",
            [
                "CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has 1,024 bytes free",
                "CUDA out of memory. Tried to allocate 512.00 MiB. GPU 11 has 3.5 GiB free",
            ],
        ),
        (
            '[Errno <n>] No such file or directory: "<path>"',
            [
                "[Errno 2] No such file or directory: '/data/my photos/a.png'",
                "[Errno 2] No such file or directory: 'C:\\\\masks\\\\b'",
                "[Errno 2] No such file or directory: 'loras/ink wash.safetensors'",
            ],
        ),
        ("cannot read <path>: damaged", ["cannot read /a/b: damaged", "cannot read s3://b/c.png: damaged"]),
        ("cannot read <path>", ["cannot read red.png", "cannot read in/blue_2.JPG"]),
        (
            "prompt <id> was refused",
            [
                "prompt 6f1c2a9e-1111-4222-8333-abcdefabcdef was refused",
                "prompt 0x7f3a2c was refused",
                "prompt deadbeefcafe was refused",
                "prompt req_8xKq2 was refused",
                "prompt 0d9a was refused",
                "prompt Zx81kQ4mTT09w was refused",
            ],
        ),
        (
            "shape [<n>] is not <n>x<n>",
            ["shape [1, 4, 64, -64] is not 512x512", "shape [77] is not 1e-05x3", "shape [2] is not 1x3"],
        ),
        ("UNet<n>DConditionModel has no x", ["UNet2DConditionModel has no x"]),
        ("slot gpu-<n> was lost", ["slot gpu-1 was lost", "slot gpu-23 was lost"]),
    ],
)
def test_errors_that_differ_in_numbers_paths_or_ids_are_one_cause(cause, errors):
    assert {cause_of(failure(error)) for error in errors} == {cause}


@pytest.mark.parametrize(
    "words", ["a filter refused {!r}", 'a filter refused "{:.20}..." again', "a filter refused: {}"]
)
def test_errors_that_differ_in_the_prompt_are_one_cause_though_it_is_quoted_or_cut(words):
    prompts = ["a heron in the reeds at first light", "the cat's 9 lives,\nin /ink/", "a red fox", "fox", "a"]
    if "..." in words:
        prompts = prompts[:2]
    causes = {cause_of(failure(words.format(prompt), prompt=prompt, negative_prompt="")) for prompt in prompts}
    assert len(causes) == 1 and next(iter(causes)).startswith("a filter refused")


def test_an_input_files_name_is_no_part_of_the_cause_even_with_spaces():
    photos = [PHOTO | {"metadata": {"source": name}} for name in ("summer day.jpg", "b.jpg")]
    (group,) = grouped((failure(f"{p['metadata']['source']} is too small", image=[p]) for p in photos), 1)
    assert (group["cause"], group["count"]) == ("<path> is too small", 2)
    (item,) = group["items"]
    described = {"sha256": "a" * 64, "format": "jpeg", "width": 4, "height": 3, "name": "summer day.jpg"}
    assert item["images"] == [{"input": "image"} | described]


def test_a_slots_name_and_an_id_that_happens_to_have_only_digits_part_no_group():
    errors = {"north": "north lost task 0d9a", "south-2": "south-2 lost task 4711"}
    (group,) = grouped((failure(error) | {"worker": slot} for slot, error in errors.items()), 0)
    assert (group["cause"], group["count"]) == ("<id> lost task <id>", 2)


def test_other_words_or_another_node_make_another_group_and_the_largest_comes_first():
    failures = [failure("KeyError: 'a'"), failure("KeyError: 'b'"), failure("KeyError: 'b'", node="score")]
    groups = grouped([*failures, failures[2]], 0)
    assert [(group["node"], group["count"]) for group in groups] == [("score", 2), ("image", 1), ("image", 1)]
    assert len({group["id"] for group in groups}) == 3
