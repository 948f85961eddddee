"""What is outside the roots changes no answer. Every forbidden file here is one that the test made."""

import io
import json
import os
import shutil

import PIL.Image
import PIL.PngImagePlugin
import pytest

from comfyui_graphs import plain, redrawing
from flowq.protocol.errors import FlowqError
from flowq.server.generating.body import NewGeneration
from flowq.server.generating.uploads import UploadedFiles


def png(**texts):
    info = PIL.PngImagePlugin.PngInfo()
    for name, text in texts.items():
        info.add_text(name, text)
    PIL.Image.new("RGB", (16, 16)).save(file := io.BytesIO(), "png", pnginfo=info)
    return file.getvalue()


@pytest.fixture
def secret(tmp_path):
    return tmp_path / "private" / "secret.png"


@pytest.fixture
def root(idle_farm, secret):
    """It has links to the secret, under the names that each kind of folder would read."""
    (folder := idle_farm.settings.roots[0] / "links").mkdir()
    for name in ("photos/b.png", "texts/b.txt", "captions/a.txt", "lists/w.txt", "lists/sub", "loras/l.safetensors"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).symlink_to(secret)
    for name in ("photos/a.png", "captions/a.png", "a.png"):
        (folder / name).write_bytes(png())
    (folder / "texts/a.txt").write_text("a heron")
    (folder / "flow.json").write_text(json.dumps(plain()))
    yield folder
    shutil.rmtree(folder)


def each_state(secret):
    """The secret is in turn nothing, each kind of thing that some option reads, and a link to itself."""

    def folder():
        secret.mkdir()
        (secret / "w.txt").write_text("a secret")
        (secret / "a.png").write_bytes(png())
        (secret / "model_index.json").write_text('{"_class_name": "StableDiffusionPipeline"}')

    for make in (
        lambda: secret.parent.rmdir(),
        lambda: secret.write_bytes(png()),
        lambda: secret.write_text("name,prompt\nsecret,a secret\n"),
        lambda: secret.write_text(json.dumps(plain())),
        folder,
        lambda: secret.symlink_to(secret),
    ):
        secret.parent.mkdir()
        make()
        yield
        shutil.rmtree(secret.parent, ignore_errors=True)


def assert_alike(secret, ask, cases):
    answers = [[ask(case) for case in cases] for _ in each_state(secret)]
    for case, *its_answers in zip(cases, *answers, strict=True):
        assert all(answer == its_answers[0] for answer in its_answers), (case, its_answers)
    return answers[0]


@pytest.fixture
def dry_run(idle_farm, tmp_path, in_process):
    """`files` are contents."""

    def dry_run(case):
        folder = tmp_path / "request"
        shutil.rmtree(folder, ignore_errors=True)
        files = {name: {"sha256": idle_farm.blobs.put(content)} for name, content in case.get("files", {}).items()}
        request = NewGeneration.model_validate({"model": "procedural", "dry_run": True} | case | {"files": files})
        return in_process(request, folder)

    return dry_run


def table(text, name="t.csv", **options):
    return {"table": name, "files": {name: text.encode()}, **options}


def recording(**inputs):
    record = {"version": 1, "node": "nodetool.image.TextToImage", "inputs": {"prompt": "a", **inputs}}
    return {"from": "a.png", "model": [], "files": {"a.png": png(flowq=json.dumps(record))}}


def test_generate_refuses_every_path_outside_the_roots_in_the_same_words(secret, root, dry_run):
    cases = []
    for path in (str(secret), "links/photos/b.png", f"{secret}/../../{os.path.relpath(root, secret.parents[1])}/a.png"):
        whole, one = str(root.parent / path), {"prompts": ["a __w__ <lora:l:1>"], "syntax": "a1111"}
        hub = {"prompts": ["a"], "model": "some/model"}
        cases += [
            {"table": path},
            {"from": path},
            *(one | {name: path} for name in ("styles", "wildcards", "lora_dir")),
            *(hub | {name: whole} for name in ("model", "lora", "controlnet")),
            hub | {"model": f"comfyui:{path}"},
            hub | {"component": f"vae={whole}"},
            hub | {"model": [], "sweep": f"model=procedural,{whole}"},
            hub | {"sweep": f"lora=none,{whole}"},
            *(table(f"prompt,{name}\na,{whole}\n") for name in ("model", "lora")),
            table(f"prompt,model\na,comfyui:{path}\n"),
            *(table(f"prompt,p\na,{whole}\n", map=f"{name}=p") for name in ("image", "mask", "control")),
            recording(model=whole),
            recording(model={"provider": "local", "id": whole}),
            recording(model=f"comfyui:{path}"),
            recording(model="some/model", lora=whole),
        ]
    for case, answer in zip(cases, assert_alike(secret, dry_run, cases), strict=True):
        assert "FLOWQ_ROOTS" in " ".join(answer.get("problems", ())), (case, answer)


def manifest(**fields):
    line = dict.fromkeys(["file", "node", "key", "index", "sha256", "worker"], "x") | {"prompt": "a", "model": "o/m"}
    return table(json.dumps(line | fields), "manifest.jsonl", model=[])


def test_a_manifest_and_an_engine_input_are_held_to_the_roots_too(secret, root, dry_run):
    (root / "redraw.json").write_text(json.dumps(redrawing()))
    comfyui, cases = {"model": "comfyui:links/redraw.json"}, []
    for path in (str(secret), str(root / "photos/b.png")):
        cases += [
            *(manifest(**{name: path}) for name in ("model", "lora")),
            manifest(controlnet=path, files={"control": str(root / "a.png")}),
            manifest(components={"vae": path}),
            manifest(workflow=f"comfyui:{path}", asked={"hash": "a"}),
            *(manifest(files={"image": str(root / "a.png"), name: path}) for name in ("image", "mask", "control")),
            manifest(files={"image": [str(root / "a.png"), path]}),
            comfyui | {"prompts": "a", "set": f"photo.image={path}"},
            comfyui | {"prompts": "a", "sweep": f"photo.image={root / 'a.png'},{path}"},
            table(f"prompt,photo.image\na,{path}\n", **comfyui),
            recording(model="o/m", controlnet=path),
            recording(model="o/m", components={"vae": path}),
            recording(model=f"comfyui:{root}/redraw.json", engine_inputs={"photo.image": path}),
        ]
    for case, answer in zip(cases, assert_alike(secret, dry_run, cases), strict=True):
        assert "FLOWQ_ROOTS" in " ".join(answer.get("problems", ())), (case, answer)


def test_processors_fonts_and_subgraphs_are_held_to_the_roots(secret, root, api):
    def send(case):
        return api.post("/api/jobs", json=case).json().get("error")

    def job(kind, body=None, **data):
        node = {"id": "only", "type": kind, "data": {"image": str(root / "a.png"), **data}}
        return {"graph": {"nodes": [node]}, **(body or {})}

    def inside_a_subgraph(case):
        node = {"id": "outer", "type": "nodetool.workflows.subgraph.Subgraph", "data": {"graph": case["graph"]}}
        return case | {"graph": {"nodes": [node]}}

    for suffix in ("pth", "onnx", "ttf"):
        (root / f"link.{suffix}").symlink_to(secret)
    cases = [job("lib.pillow.draw.RenderText", text="a", font="links/link.ttf")]
    for kind, parameter, path in (
        ("nodetool.image.Upscale", "upscaler", str(root / "link.pth")),
        ("nodetool.image.RemoveBackground", "background_remover", str(root / "link.onnx")),
        ("huggingface.depth_estimation.DepthEstimation", "depth_estimator", str(secret)),
    ):
        cases += [job(kind, model=path), job(kind, {"params": {parameter: path}}, model="")]
        cases += [job(kind, {"model": path}, model=""), job(kind, model={"id": str(root), "path": f"../../..{path}"})]
    cases += map(inside_a_subgraph, list(cases))
    for case, error in zip(cases, assert_alike(secret, send, cases), strict=True):
        assert "FLOWQ_ROOTS" in (error or ""), (case, error)


def test_generate_tells_nothing_of_what_links_and_unused_columns_lead_to(secret, root, dry_run):
    syntax = {"syntax": "a1111", "model": "some/model"}
    cases = [
        *({"table": f"links/{name}", "prompts": ["a"]} for name in ("photos", "texts", "captions")),
        {"from": "links/photos"},
        *({"prompts": [f"__{name}__"], "wildcards": "links/lists"} | syntax for name in ("w", "sub/w")),
        {"prompts": ["a <lora:l:1>"], "lora_dir": "links/loras"} | syntax,
        table(f"prompt,photo\na,{secret}\n"),
    ]
    answers = assert_alike(secret, dry_run, cases)
    assert ["answer" in answer for answer in answers] == [False] * 7 + [True]


def test_a_workflow_is_told_nothing_either(secret, root, api, monkeypatch):
    def send(node):
        answer = api.post("/api/jobs", json={"graph": {"nodes": [{"id": "only", **node}]}}).json()
        return answer.get("error"), answer.get("warnings")

    monkeypatch.chdir(secret.parents[1])
    generator, detour = "nodetool.image.TextToImage", f"{secret}/../../{os.path.relpath(root, secret.parents[1])}"
    cases = [
        {"type": generator, "data": {"prompt": "a", "model": f"comfyui:{secret}"}, "pinned": {"seed": 1}},
        {"type": generator, "data": {"prompt": "a", "model": f"comfyui:{detour}/flow.json"}},
        {"type": generator, "data": {"prompt": "a", "model": "private/secret.png"}},
        {"type": "nodetool.image.LoadImageFile", "data": {"path": str(secret)}},
        {"type": "nodetool.image.LoadImageFile", "data": {"path": f"{detour}/a.png"}},
        {"type": "nodetool.image.LoadImageFolder", "data": {"folder": "links/photos"}},
        *({"type": "flowq.table.Rows", "data": {"folder": f"links/{name}"}} for name in ("texts", "captions")),
    ]
    answers = assert_alike(secret, send, cases)
    assert ["FLOWQ_ROOTS" in (error or "") for error, _ in answers] == [1, 1, 0, 1, 1, 0, 1, 1]


@pytest.mark.parametrize("name", ["../a", "/a", "~/a", "a/../../b", "", ".", "a\0b", "a" * 300, "taken/a"])
def test_an_upload_is_laid_nowhere_but_in_its_own_folder(idle_farm, tmp_path, name):
    (tmp_path / "uploads").mkdir()
    files, sha256 = UploadedFiles(tmp_path / "uploads", tmp_path / "scratch", []), idle_farm.blobs.put(b"a")
    with pytest.raises(FlowqError, match="cannot be called"):
        files.lay_out({"taken": sha256, name: sha256}, idle_farm.blobs)
    assert [path.name for path in tmp_path.rglob("*")] == ["uploads", "taken"]
