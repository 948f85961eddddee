from flowq.protocol.identity import cache_key
from flowq.sdk.registry import definitions


def test_labels_and_absent_images_leave_the_cache_key_as_it_was():
    descriptor = definitions["nodetool.image.TextToImage"].descriptor
    plain = {"model": "procedural", "prompt": "a fox", "seed": 1}
    labelled = plain | {"row": 7, "labels": {"n": 2}, "image": None, "mask": None, "strength": None, "written": None}
    assert cache_key(descriptor, labelled, None) == cache_key(descriptor, plain, None)
