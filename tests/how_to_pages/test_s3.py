from flowq.blobs import open_blobs
from s3_server import point_at, s3_server


def test_the_images_are_kept_in_the_bucket_and_written_to_the_output_folder(how_to, monkeypatch):
    with s3_server("my-farm") as endpoint:
        point_at(endpoint, monkeypatch)
        page = how_to("s3", replace={"http://minio.internal:9000": endpoint}, own_farm=True)
        page.run()
        stored = {entry.sha256 for entry in open_blobs("s3://my-farm/blobs").entries()}

    made = page.lines("out/manifest.jsonl")
    assert len(made) == 12 and {line["sha256"] for line in made} <= stored
    assert all((page.folder / "out" / line["file"]).exists() for line in made)
    assert not (page.folder / ".flowq/blobs").exists()
