"""What `flowq status` says of a job's notifications."""

from collections.abc import Iterator

from flowq.protocol.jobs import ACTIVE, Job
from flowq.protocol.wording import counted


def notification_lines(job: Job) -> Iterator[str]:
    """The latest, and every earlier one that has not arrived."""
    for each in job.notifications:
        news, tries = f"that run {each.run} is {each.status}", counted(each.attempts, "attempt")
        if each.state == "given_up":
            yield f"Gave up notifying {each.to} {news}, after {tries}: {each.error}."
        elif each.state == "pending":
            yield f"Notifying {each.to} {news}." + f" No success in {tries}: {each.error}." * bool(each.attempts)
        elif each is job.notifications[-1]:
            yield f"Notified {each.to} {news}."
    if job.notify and job.status in ACTIVE:
        yield f"{job.notify} will be notified when it stops."
