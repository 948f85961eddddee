import httpx

from how_to import path_of
from servers import free_port, wait_for

HEARD = "night is completed: 4 images, 0 failures\n"


def test_the_receiver_hears_of_a_detached_job_and_refuses_an_unsigned_post(how_to):
    port = free_port()
    page = how_to("notifications", own_farm=True, replace={"8300": port})
    page.run(until="--detach")
    (receiver,) = page.background
    receiver.wait_until(lambda: HEARD in receiver.output, HEARD)
    assert HEARD in path_of("notifications").read_text()
    wait_for(lambda: "Notified" in page.flowq("status", "night").stdout)
    assert httpx.post(f"http://127.0.0.1:{port}/flowq", json={"data": {}}, trust_env=False).status_code == 401
    page.run()
