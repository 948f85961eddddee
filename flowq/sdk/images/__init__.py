"""The Pillow code behind `flowq.Image`: reading files safely, writing them quickly, and converting their colours.

Start with `decoding`, which opens every image that flowq reads. `heif` and `profiles` add what Pillow lacks for HEIC
and AVIF. Pillow is imported inside functions, so that a process which never touches pixels starts sooner.
"""
