"""Which of the items that a stream node has read went into each item that it makes."""

from collections import Counter

from flowq.protocol.values import SCALARS, Frame, Trail, references_in

Read = tuple[str, Trail]
"""A stream input, and the trail of an item on it."""


def _images(value: object) -> list[str]:
    return [] if type(value) in SCALARS else [reference["sha256"] for reference in references_in(value)]


class ItemSources:
    """For one series of one call. An item is made of what was read since the last, less the images that it lacks."""

    def __init__(self) -> None:
        self._unused: dict[Trail, dict[str, list[str]]] = {}
        """What has been read and is in no item yet: by trail and input, the images that it holds."""
        self._without_images: dict[Trail, None] = {}
        self._by_image: dict[str, dict[Trail, None]] = {}
        self._last: list[Read] = []

    def __len__(self) -> int:
        return len(self._unused)

    def on_read(self, handle: str, trail: Trail, value: object) -> None:
        held = self._unused.setdefault(trail, {})
        held[handle] = _images(value)
        for image in held[handle]:
            self._by_image.setdefault(image, {})[trail] = None
        if any(held.values()):
            self._without_images.pop(trail, None)
        else:
            self._without_images[trail] = None

    def take(self, frame: Frame) -> list[Read]:
        """The node has made this item. One that needs nothing new is made of the same as the last."""
        trails = self._held_by(Counter(images)) if (images := _images(frame)) else []
        reads = [(handle, trail) for trail in trails or list(self._unused) for handle in self._use(trail)]
        self._last = reads or self._last
        return self._last

    def _held_by(self, images: Counter[str]) -> list[Trail]:
        """None at all if the item holds no image that was read: its own are then made of all."""
        found: dict[Trail, None] = {}
        for image in images:
            for trail in self._by_image.get(image, ()):
                if images[image] <= 0:
                    break
                inputs = self._unused[trail].values()
                if trail not in found and all(images[each] > 0 for own in inputs for each in own):
                    images.subtract(each for own in inputs for each in own)
                    found[trail] = None
        return sorted(found | self._without_images) if found else []

    def _use(self, trail: Trail) -> list[str]:
        """Returns the inputs on which it came."""
        held = self._unused.pop(trail)
        self._without_images.pop(trail, None)
        for image in {image for images in held.values() for image in images}:
            del self._by_image[image][trail]
            if not self._by_image[image]:
                del self._by_image[image]
        return list(held)
