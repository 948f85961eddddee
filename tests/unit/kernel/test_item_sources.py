from flowq.kernel.item_sources import ItemSources


def image(digit):
    return {"type": "image", "sha256": str(digit) * 64, "size": 1}


def reading(*values):
    sources = ItemSources()
    for position, value in enumerate(values):
        sources.on_read("cell", (position,), {"row": position})
        if value is not None:
            sources.on_read("image", (position,), value)
    return sources


def positions(reads):
    return sorted({trail[0] for _, trail in reads})


def test_an_item_takes_the_images_that_it_holds_and_what_has_none_and_leaves_the_rest_for_later():
    sources = reading(image(1), image(2), None, image(3))
    assert positions(sources.take({"page": [image(3), image(1)]})) == [0, 2, 3]
    assert (sources.take({"page": [image(2)]}), len(sources)) == ([("cell", (1,)), ("image", (1,))], 0)


def test_equal_images_are_used_up_in_order():
    sources = reading(*[image(1)] * 5)
    assert [positions(sources.take({"page": [image(1)] * count})) for count in (2, 3)] == [[0, 1], [2, 3, 4]]


def test_a_new_image_is_made_of_all_that_was_read_and_so_is_the_next_if_nothing_came_between():
    sources = reading(image(1), image(2))
    assert [positions(sources.take({"blend": image(digit)})) for digit in (8, 9)] == [[0, 1], [0, 1]]
