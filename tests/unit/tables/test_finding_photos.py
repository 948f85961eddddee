from flowq.photos import find_photos


def filled(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


def test_photos_come_in_the_order_of_a_file_manager(tmp_path):
    names = ["2.jfif", "10.AVIF", "a².png", "IMG_9.HEIC", "img_10.heic", "फ़ोटो.jpg"]
    found = find_photos(filled(tmp_path, *names))
    assert ([path.name for path in found.photos], found.note()) == (names, None)


def test_everything_that_is_passed_over_is_counted_with_its_reason(tmp_path):
    filled(tmp_path, "a.jpg", "a.txt", "._a.jpg", "a.CR2", "b.cr2", "a.mov", "README", "old/b.jpg", ".cache/c.jpg")
    found = find_photos(tmp_path, besides={".txt"})
    assert found.photos == [tmp_path / "a.jpg"]
    assert found.note("photos") == (
        "Passed over in photos: 2 ending in .cr2, to be saved as JPEG or PNG first ('a.CR2'); 2 hidden ('._a.jpg'); "
        "1 ending in .mov ('a.mov'); 1 subfolder(s) ('old'); 1 with no extension ('README')."
    )


def test_a_link_to_a_folder_is_counted_and_not_followed(tmp_path):
    (filled(tmp_path, "old/b.jpg") / "loop").symlink_to(tmp_path)
    found = find_photos(tmp_path, recursive=True)
    assert (found.photos, found.passed_over) == ([tmp_path / "old/b.jpg"], {"link(s) to a folder": 1})
