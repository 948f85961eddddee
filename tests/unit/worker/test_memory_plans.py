"""The plans for real models on real cards, and the files that a load reads. Both are arithmetic on names and sizes."""

import pytest

from checkout import DOCS
from flowq.protocol.errors import PermanentError
from flowq_worker.engines.diffusers.memory.plans import GB, FreeMemory, MemoryNeeds, Plan, choose_plan, next_plan
from flowq_worker.engines.weights.locations import Weights
from flowq_worker.engines.weights.model_files import files_to_load
from flowq_worker.models.faults import DoesNotFit

MEGAPIXEL = 1024 * 1024


def needs(name, *billions, vae=0.084, **options):
    """From each component's parameters, at two bytes each."""
    return MemoryNeeds(name, {str(n): int(2e9 * each) for n, each in enumerate(billions)}, int(2e9 * vae), **options)


SD = needs("sd", 0.86, 0.123)
SDXL = needs("sdxl", 2.57, 0.123, 0.695, decoder_value_bytes=4)
SD35 = needs("sd3.5-large", 8.1, 4.76, 0.123, 0.695)
FLUX = needs("flux", 11.9, 4.76, 0.123)
FLUX_Q4 = needs("flux-q4", 3.4, 4.76, 0.123)
QWEN = needs("qwen-image", 20.4, 8.3, vae=0.127)
FLUX2 = needs("flux2", 32.2, 24.0)


def room(card, cards=1, host=128):
    """CUDA's context takes some of each card."""
    return FreeMemory([(card - 0.6) * GB] * cards, host * GB)


@pytest.mark.parametrize(
    ("title", "model"),
    [
        ("Stable Diffusion 1.5", SD),
        ("SDXL", SDXL),
        ("SD 3.5 Large", SD35),
        ("Flux dev", FLUX),
        ("Flux dev, with a 4-bit GGUF", FLUX_Q4),
        ("Qwen-Image", QWEN),
        ("Flux 2 dev", FLUX2),
    ],
)
def test_each_model_gets_the_plan_that_the_manual_gives_for_each_card(title, model):
    chosen = [choose_plan(model, room(card), MEGAPIXEL) for card in (8, 12, 16, 24, 48, 80)]
    plans = " | ".join(plan.offload + "+tiles" * plan.tiled for plan in chosen)
    lines = (DOCS / "reference/memory.md").read_text(encoding="utf-8").splitlines()
    assert f"| {title} | {model.total / GB:.0f} GB | {plans} |" in lines


def test_a_larger_image_is_decoded_in_tiles_before_anything_is_offloaded():
    plans = [choose_plan(SDXL, room(24), megapixels * MEGAPIXEL) for megapixels in (1, 5, 17)]
    assert plans == [Plan("none"), Plan("none", True), Plan("model", True)]


def test_a_slots_further_cards_are_used_only_when_one_is_too_small():
    assert [choose_plan(model, room(24, 2), MEGAPIXEL).offload for model in (SDXL, FLUX, QWEN)] == [
        "none",
        "spread",
        "group",
    ]


def test_offload_that_is_asked_for_is_used_even_where_it_is_not_needed():
    assert [choose_plan(SD, room(80), MEGAPIXEL, each).offload for each in ("model", "group")] == ["model", "group"]


@pytest.mark.parametrize(
    ("model", "where", "offload", "message"),
    [
        (
            FLUX,
            room(24),
            "none",
            r"take 31\.4 GB, and the card has 23\.4 GB free\. Use --offload auto in place of none",
        ),
        (QWEN, room(24), "model", r"take 53\.7 GB, and the card has 23\.4 GB free\. Use --offload auto"),
        (QWEN, room(24, host=32), "auto", r"host's 32\.0 GB are too few to offload them\. Use --quantize, a GGUF"),
    ],
)
def test_a_model_that_cannot_fit_is_refused_with_both_sizes_and_the_options(model, where, offload, message):
    with pytest.raises(DoesNotFit, match=message):
        choose_plan(model, where, MEGAPIXEL, offload)


def test_running_out_leads_to_tiles_only_from_the_vae_and_ends_at_group_offload():
    assert next_plan(Plan(), SD, room(8), "auto", in_vae=True) == Plan("none", True)
    assert next_plan(Plan("none", True), SD, room(8), "auto", in_vae=True) == Plan("model", True)
    assert next_plan(Plan("model"), SD, room(8), "auto", in_vae=False) == Plan("group")
    assert next_plan(Plan("group"), SD, room(8), "auto", in_vae=False) is None
    assert next_plan(Plan(), SD, room(8), "none", in_vae=False) is None


REPOSITORY = [
    "sd_xl_base.safetensors",
    "unet/config.json",
    "unet/diffusion_pytorch_model.bin",
    "unet/diffusion_pytorch_model.fp16.safetensors",
    "unet/diffusion_pytorch_model.non_ema.safetensors",
    "unet/diffusion_pytorch_model.safetensors",
    "unet/model.onnx",
    "text_encoder/model-00001-of-00002.safetensors",
    "text_encoder/model-00002-of-00002.safetensors",
    "vae_1_0/diffusion_pytorch_model.safetensors",
]


@pytest.mark.parametrize(("dtype", "variant"), [("float16", "fp16"), ("bfloat16", None), ("float32", None)])
def test_a_load_reads_one_variant_of_each_component_and_nothing_else(dtype, variant):
    files, chosen = files_to_load(REPOSITORY, ["unet", "text_encoder"], dtype)
    unet = f"unet/diffusion_pytorch_model{'.fp16' * bool(variant)}.safetensors"
    assert (set(files), chosen) == ({"unet/config.json", unet, *REPOSITORY[7:9]}, variant)


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("acme/art@v2", ("acme/art", None, "v2")),
        ("acme/art@refs/pr/7", ("acme/art", None, "refs/pr/7")),
        ("acme/art/q/4@k.gguf@v2", ("acme/art", "q/4@k.gguf", "v2")),
    ],
)
def test_a_hub_id_may_end_in_a_revision(name, parts):
    weights = Weights.named(name, "model")
    assert (weights.place, weights.file, weights.revision) == parts


@pytest.mark.parametrize("name", ["acme/art@", "acme/art@v2/../..", "acme/art/../other.safetensors"])
def test_a_hub_id_with_no_revision_or_one_that_leaves_its_repository_is_refused(name):
    with pytest.raises(PermanentError, match="nor a hub id"):
        Weights.named(name, "model")
