def test_pruning_empties_the_store_and_leaves_the_output_folder(how_to):
    page = how_to("free-disk-space", own_farm=True)

    def stored():
        return {file.name.partition(".")[0] for file in (page.folder / ".flowq/blobs").rglob("*")}

    status = page.run(until="flowq status")[-1]
    assert "Stored: " in status.out.splitlines()[-1]
    assert "stored twice" not in page.output
    assert "name them or give --older-than" in page.flowq("prune").stderr
    images = {file: file.read_bytes() for file in (page.folder / "harbour/images").iterdir()}
    hashes = {line["sha256"] for line in page.lines("harbour/manifest.jsonl")}
    assert len(images) == 8 and hashes <= stored()

    page.run()
    assert not hashes & stored()
    assert all(file.read_bytes() == content for file, content in images.items())
    assert page.flowq("jobs").stdout == "There are no jobs.\n"
