"""A user's nodes that are given an image with `others`."""

import flowq


@flowq.node("further.PassedOn")
def passed_on(image: flowq.Image) -> flowq.Image:
    return image


@flowq.node("further.Last")
def last(image: flowq.Image) -> flowq.Image:
    return flowq.Image.from_pil(image.others[-1].to_pil().resize((8, 8)))
