import httpx

from servers import free_port


def test_the_read_token_only_reads_and_stops_working_once_it_is_replaced(how_to):
    port = free_port()
    page = how_to("team-access", own_farm=True, replace={"7777": port})

    def token(name):
        return (page.folder / ".flowq" / name).read_text().strip()

    def ask(token, path="jobs/shared/marks"):
        url = f"http://127.0.0.1:{port}/api/{path}"
        return httpx.get(url, headers={"Authorization": f"Bearer {token}"}, trust_env=False, timeout=120)

    page.run(until="flowq mark")
    assert page.lines("copy/manifest.jsonl") == page.lines("shared/manifest.jsonl") != []
    full, old = token("token"), token("read-token")
    assert ask(old).json()["rejected"] == 0
    assert page.background[0].interrupt() == 0
    page.run()
    assert [ask(each).status_code for each in (old, token("read-token"), full)] == [401, 200, 200]
