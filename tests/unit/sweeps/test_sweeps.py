import json

import pytest

import flowq
import simulator
from flowq.graph.builder import Source, graph_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.errors import FlowqError
from flowq.sdk.registry import LocalDescriptors
from flowq.sweeps.building import build
from flowq.sweeps.describing import first_items, summary
from flowq.sweeps.flags.axes import read_axes
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.sweep import Sweep
from flowq.tables.source import TableOptions
from flowq.tables.table import Table
from simulator import simulate

STYLES = '\ufeffname,prompt,negative_prompt\nPlain,,\nInk,old,\nInk,"ink, wash",colour\nPhoto,photo of {prompt}!,\n'


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "styles.csv").write_text(STYLES, encoding="utf-8")

    def make(table="prompt\na fox\na sea\n", models=("procedural",), styles=False, settings=None, **choices):
        (path := tmp_path / "table.csv").write_text(table, encoding="utf-8")
        styles = tmp_path / "styles.csv" if styles else None
        settings = {"size": "16x16"} if settings is None else settings
        return Sweep(SweepOptions(table=path, models=models, styles=styles, settings=settings, **choices))

    return make


def made(sweep, *names, **options):
    """These fields of each image, in key order, from a run through the kernel."""
    simulation = simulate(build(sweep), **options)
    assert not simulation.failures
    images = simulation.values("image")
    assert len(images) == sweep.count
    return [tuple(image.metadata[name] for name in names) for image in images]


def planned(sweep, *names):
    return [tuple(item[name] for name in names) for (item,) in sweep.items_by_seed([0])]


def test_a_plain_table_needs_three_nodes_and_keeps_its_order(sweep):
    plain = sweep("prompt\n" + "".join(f"{n:03}\n" for n in range(20)))
    assert [node.id for node in graph_of(build(plain)).nodes] == ["rows", "request", "image"]
    assert made(plain, "prompt", "seed", shuffle=3) == [(f"{n:03}", 0) for n in range(20)]


def test_a_column_overrides_a_flag_and_an_empty_cell_does_not(sweep):
    table = "Prompt,Steps,size,height,negative\na,5,32x32,24,fog\nb,,,,\n"
    flags = {"size": "16x16", "steps": "9", "negative_prompt": "text"}
    assert made(sweep(table, settings=flags), "steps", "width", "height", "negative_prompt") == [
        (5, 32, 24, "fog"),
        (9, 16, 16, "text"),
    ]


def test_a_sweep_overrides_a_column_and_says_so(sweep):
    swept = sweep("prompt,CFG\na,3\n", sweeps=("guidance=5,6",))
    assert made(swept, "guidance") == [(5,), (6,)]
    assert 'The column "CFG" is not used, because that setting is swept.' in summary(swept)


def test_an_empty_syntax_column_is_called_unused_unless_flowq_wrote_it(sweep):
    assert any('Not used: "syntax"' in line for line in summary(sweep("prompt,syntax\na fox,\n")))
    manifest = sweep("file,node,key,index,sha256,worker,prompt,syntax\na.png,image,[0],0,ab,w,a fox,\n")
    assert not any("Not used" in line for line in summary(manifest))


def test_seeds_run_upward_from_the_row_or_else_the_job_and_wrap(sweep):
    seeded = sweep(f"prompt,seed\na,\nb,{2**64 - 1}\n", seeds=2)
    assert made(seeded, "prompt", "seed", seed=40) == [("a", 40), ("a", 41), ("b", 2**64 - 1), ("b", 0)]


def test_every_combination_is_made_once_in_the_order_of_the_dry_run(sweep):
    swept = sweep(sweeps=("steps=2,4", "size=8x16,16x8"), seeds=2, settings={})
    names = ("prompt", "steps", "width", "seed")
    expected = [(p, n, w, s) for p in ("a fox", "a sea") for n in (2, 4) for w in (8, 16) for s in (0, 1)]
    assert made(swept, *names, shuffle=1) == planned(swept, *names) == expected
    assert next(summary(swept)).startswith("16 images: 2 prompts x 2 steps values x 2 size values x 2 seeds")
    assert len(first_items(swept)) == 5


def test_a_template_takes_columns_and_swept_words_and_leaves_the_cells_alone(sweep):
    table = "Animal,size\n{look} fox,tiny\n"
    filled = sweep(
        table, template="{size} {{ animal | upper }}, {look} \\{best} {a|b}", sweeps=('look=oil,"ink, wet"',)
    )
    assert made(filled, "prompt") == [
        ("tiny {LOOK} FOX, oil {best} {a|b}",),
        ("tiny {LOOK} FOX, ink, wet {best} {a|b}",),
    ]


def test_styles_wrap_or_follow_the_prompt_and_stack(sweep):
    table = "prompt,negative,style\na {fox},fog,\nb,,plain\n"
    styled = sweep(table, styles=True, style_names=("photo", "Ink"))
    assert made(styled, "prompt", "negative_prompt") == [("photo of a {fox}!, ink, wash", "fog, colour"), ("b", "")]
    assert any("twice" in line for line in summary(styled))
    assert planned(sweep("prompt\na\n", styles=True, sweeps=("style=*",)), "prompt") == [
        ("a",),
        ("a, ink, wash",),
        ("photo of a!",),
    ]


@pytest.fixture
def every_model_is_procedural(monkeypatch):
    real = simulator.load_engine

    def load(model, *rest):
        if model == "acme/broken":
            raise flowq.PermanentError("no weights")
        return real("procedural", *rest)

    monkeypatch.setattr(simulator, "load_engine", load)


@pytest.mark.parametrize("choices", [{}, {"seeds": 2}, {"sheet": True}])
def test_images_are_enumerated_model_by_model(sweep, every_model_is_procedural, tmp_path, choices):
    (tmp_path / "local").mkdir()
    found = made(sweep(models=("local", "acme/b"), **choices), "model", "prompt", shuffle=2)
    models = (str(tmp_path / "local"), "acme/b")
    assert found == [(m, p) for m in models for p in ("a fox", "a sea") for _ in range(choices.get("seeds", 1))]


def test_a_model_column_chooses_each_rows_model(sweep, every_model_is_procedural):
    assert made(sweep("prompt,model\na,acme/a\nb,\n"), "model") == [("acme/a",), ("procedural",)]
    assert made(sweep("prompt,model\na,acme/a\n", models=()), "model") == [("acme/a",)]


def pages_of(sweep):
    workflow = build(sweep)
    workflow.output("pages", Source(workflow, "pages", "page"))
    simulation = simulate(workflow, shuffle=5)
    assert len(simulation.values("sheet")) == len(simulation.values("pages"))
    return simulation.values("pages")


def test_a_sheet_puts_models_side_by_side_and_marks_what_failed(sweep, every_model_is_procedural):
    (page,) = pages_of(
        sweep(models=("acme/broken", "acme/b"), seeds=2, settings={"size": "16", "seed": "7"}, sheet=True)
    )
    assert page["columns"] == ["broken", "b"]
    assert page["rows"] == ["seed 7\na fox", "seed 8\na fox", "seed 7\na sea", "seed 8\na sea"]
    assert [[cell["failed"] for cell in row] for row in page["cells"]] == [[True, False]] * 4


def test_a_sheet_has_no_gap_for_a_skipped_row(sweep):
    table = "prompt,seed\na,1\nb,x\nc,5\n"
    (page,) = pages_of(sweep(table, reading=TableOptions(skip_bad_rows=True), seeds=2, sheet=True))
    assert (page["rows"], page["columns"]) == (["a", "c"], ["seed +0", "seed +1"])


def test_a_saved_workflow_gives_the_same_images_from_another_folder(sweep, tmp_path, monkeypatch):
    swept = sweep(settings={"size": "16x16", "seed": "5"}, seeds=2, styles=True, style_names=("Ink",))
    (elsewhere := tmp_path / "elsewhere").mkdir()
    build(swept).save(elsewhere / "saved.json")
    expected = simulate(build(swept), seed=5).values("image")
    (tmp_path / "styles.csv").unlink()
    monkeypatch.chdir(elsewhere)
    assert simulate(flowq.Workflow.load("saved.json")).values("image") == expected


def test_the_coordinator_never_surveys_the_table(sweep, monkeypatch):
    workflow, surveys, survey = build(sweep()), [], Table.survey
    monkeypatch.setattr(Table, "survey", lambda table: surveys.append(table) or survey(table))
    graph, _ = prepare(graph_of(workflow), {}, LocalDescriptors(), LocalFiles())
    assert graph.nodes[0].pinned["count"] == 2
    surveys.clear()
    assert len(simulate(workflow).values("image")) == 2
    assert len(surveys) == 1  # The simulator's own submission.


def test_a_saved_workflow_checks_its_table_again(sweep, tmp_path):
    workflow = build(sweep())
    (tmp_path / "table.csv").write_text("prompt,steps\na,x\nb,y\n")
    with pytest.raises(FlowqError, match=r'(?s)row 1.*"steps".*row 2'):
        simulate(workflow)


@pytest.mark.parametrize("format", ["png", "jpeg", "webp"])
def test_an_image_is_made_again_from_its_own_record(sweep, tmp_path, format):
    table = f'prompt,negative,seed,cfg\n"a {{fox}}\nat dusk",fog,{2**64 - 1},3.5\n'
    (image,) = simulate(build(sweep(table, format=format))).values("image")
    image.save(path := tmp_path / "image")
    assert simulate(build(Sweep(SweepOptions(remake=path)))).values("image") == [image]
    larger = Sweep(SweepOptions(remake=path, settings={"size": "32x32"}, sweeps=("steps=3,4",)))
    assert made(larger, "seed", "width", "steps") == [(2**64 - 1, 32, 3), (2**64 - 1, 32, 4)]


@pytest.mark.parametrize("document", [["a", "", "b"], {"prompts": ["a", "", "b"]}])
def test_rows_serves_a_workflow_of_your_own(tmp_path, document):
    (path := tmp_path / "rows.json").write_text(json.dumps(document))
    workflow = flowq.Workflow()
    rows = workflow.add("flowq.table.Rows", table=path)
    workflow.output("prompt", rows["prompt"])
    workflow.output("row", rows["row"])
    simulation = simulate(workflow)
    assert (simulation.values("prompt"), simulation.values("row")) == (["a", "b"], [1, 2])


@pytest.mark.parametrize(
    ("option", "values"),
    [
        ("steps=10, 20,30", [10, 20, 30]),
        ("seed=1..3,9", [1, 2, 3, 9]),
        ("steps=30..10:10", [30, 20, 10]),
        ("CFG scale=0.1..0.3:0.1", [0.1, 0.2, 0.3]),
        ("steps=10-35 (+10)", [10, 20, 30]),
        ("guidance=1-2 [3]", [1, 1.5, 2]),
        (f"seed={2**64 - 2}..{2**64 - 1}", [2**64 - 2, 2**64 - 1]),
        ('negative=,"fog, rain",1-3', ["", "fog, rain", "1-3"]),
    ],
)
def test_a_sweep_is_a_list_of_values_and_ranges(option, values):
    (axis,) = read_axes([option], [])
    assert [value[axis.name] for value in axis.values] == values


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"sweeps": ("stpes=1,2",)}, 'Did you mean "steps"'),
        ({"sweeps": ("steps",)}, "steps=10,20,30"),
        ({"sweeps": ("steps=1..9:0",)}, "Change its step"),
        ({"sweeps": ("seed=0..99999999999",)}, "Change its step"),
        ({"sweeps": ("steps=5,5",)}, "2 times"),
        ({"sweeps": ("steps=1,2", "steps=3")}, "swept twice"),
        ({"sweeps": ("size=8,16",)}, "--size has no effect"),
        ({"sweeps": ("seed=1,2",), "seeds": 2}, "--seeds"),
        ({"sweeps": ("sampler=Euler,Oiler",), "models": ("acme/a",)}, 'no scheduler "Oiler"'),
        ({"models": ()}, "--model"),
        ({"models": ("procedral",)}, 'Did you mean "procedural"'),
        ({"models": ("./gone",)}, "does not exist"),
        ({"models": ("comfyui:gone.json",)}, "does not exist"),
        ({"models": ("acme/a", "acme/a")}, "twice"),
        ({"models": ("acme/a",), "settings": {"size": "100x64"}}, "multiple of 8"),
        ({"models": ("acme/a",), "table": "prompt,width\na,64\nb,100\n"}, 'row 2 (line 3), column "width"'),
        ({"format": "gif"}, "png, jpeg, webp"),
        ({"template": "a {animal}"}, 'no column "animal"'),
        ({"template": "a fox"}, "names no column"),
        ({"template": "{{ prompt | shout }}"}, "unknown filter"),
        ({"style_names": ("Ink",)}, "--styles FILE"),
        ({"styles": True}, "no style is chosen"),
        ({"styles": True, "style_names": ("Foto",)}, '"Photo"'),
        ({"styles": True, "table": "prompt,style\na,Ink\nb,Oil\n"}, 'row 2 (line 3), column "style"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_sweep_that_cannot_work_is_refused_with_the_cause(sweep, choices, cause):
    with pytest.raises(FlowqError) as caught:
        sweep(**choices)
    assert cause in str(caught.value)
