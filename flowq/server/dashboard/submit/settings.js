// The form's settings. Each is sent under the name of its option, as it was typed, and the server reads it.

import {request} from "../common/api.js";
import {field, select, toast} from "../common/controls.js";
import {button, h} from "../common/dom.js";
import {linesOf} from "../common/format.js";

const MODELS = "flowq-models";
const OF_MODEL = "the model's";

const whole = text => (/^-?\d{1,15}$/.test(text) ? Number(text) : text);

const COMMON = [
  {name: "size", label: "Size", placeholder: OF_MODEL, hint: "Such as 1024x768."},
  {name: "steps", label: "Steps", placeholder: OF_MODEL, inputmode: "numeric"},
  {name: "guidance", label: "Guidance", placeholder: OF_MODEL, inputmode: "decimal"},
  {name: "seeds", label: "Images per prompt", placeholder: "1", inputmode: "numeric", read: whole},
  {name: "seed", label: "First seed", placeholder: "0", hint: "A number, or `random`."},
  {
    name: "seed_mode",
    label: "Seeds",
    choices: [
      ["", "Shared"],
      ["per-row", "Per row"],
    ],
  },
  {name: "negative", label: "Negative prompt", wide: true},
];
const MORE = [
  {
    name: "sweep",
    label: "Sweeps",
    placeholder: "guidance=3,5,7",
    hint: "One on each line. `model=A,B` compares models.",
    many: true,
  },
  {name: "lora", label: "LoRAs", placeholder: "ink.safetensors:0.8", hint: "One on each line.", many: true},
  {name: "set", label: "Engine inputs", placeholder: "3.cfg=4", hint: "NAME=VALUE, one on each line.", many: true},
  {name: "scheduler", label: "Scheduler", placeholder: OF_MODEL},
  {
    name: "syntax",
    label: "Prompt syntax",
    choices: [
      ["", "Plain text"],
      ["a1111", "A1111: {a|b}, (word:1.3)"],
    ],
  },
  {
    name: "format",
    label: "Format",
    choices: [
      ["", "PNG"],
      ["jpeg", "JPEG"],
      ["webp", "WebP"],
    ],
  },
  {
    name: "expand",
    label: "Choices",
    choices: [
      ["", "One at random"],
      ["all", "Every one"],
    ],
  },
  {name: "wildcards", label: "Wildcards", placeholder: "a folder"},
  {name: "lora_dir", label: "LoRA folder", placeholder: "for <lora:…>"},
  {name: "name", label: "File names", placeholder: "{row}-{seed}"},
  {name: "job_id", label: "Job id", placeholder: "from the time"},
  {name: "priority", label: "Priority", placeholder: "0", read: whole},
  {
    name: "notify",
    label: "Notify",
    placeholder: "https://",
    hint: "An address that `FLOWQ_NOTIFY_URLS` lists.",
    wide: true,
    isSecret: true,
  },
  {name: "sheet", label: "Also draw contact sheets", isSwitch: true},
];
const OF_TABLE = [
  {name: "column", label: "Prompt column", placeholder: "found by its name"},
  {name: "limit", label: "Only the first rows", placeholder: "all", inputmode: "numeric", read: whole},
  {
    name: "strength",
    label: "Strength",
    placeholder: OF_MODEL,
    hint: "For source images, 0 to 1.",
    inputmode: "decimal",
  },
  {
    name: "template",
    label: "Template",
    placeholder: "a {colour} {animal}",
    hint: "Builds each prompt from columns.",
    wide: true,
  },
  {name: "prompts", label: "Prompt for rows that have none", hint: "Such as photos with no caption.", wide: true},
  {
    name: "map",
    label: "Settings from columns",
    placeholder: "image=photo",
    hint: "SETTING=COLUMN, one on each line.",
    many: true,
  },
  {name: "ignore_column", label: "Columns to ignore", hint: "One on each line.", many: true},
  {name: "input_format", label: "Table format", placeholder: "auto", hint: "With `txt`, each line is a prompt."},
  {name: "encoding", label: "Encoding", placeholder: "found by itself"},
  {name: "worksheet", label: "Worksheet", placeholder: "of a workbook"},
  {name: "keep_quotes", label: "All quotes are text", isSwitch: true},
  {name: "no_header", label: "The first row is a prompt", isSwitch: true},
  {name: "skip_bad_rows", label: "Skip rows that cannot be read", isSwitch: true},
];

function control({name, label, hint, choices, many, wide, isSwitch, isSecret, read, ...attributes}, draft) {
  const input = choices
    ? select(choices)
    : many
      ? h("textarea", {rows: 2, ...attributes})
      : h("input", {...attributes, type: isSwitch ? "checkbox" : "text"});
  const property = isSwitch ? "checked" : "value";
  input.spellcheck = false;
  input.autocapitalize = "off";
  if (name in draft) input[property] = draft[name];
  const element = isSwitch ? h("label.check", input, label) : field(label, input, hint);
  element.classList.toggle("wide", Boolean(wide || many || isSwitch));
  const value = () => (isSwitch ? input.checked : input.value.trim());
  function reveal() {
    const details = input.closest("details");
    if (details) details.open = true;
    input.focus();
  }
  return {
    name,
    input,
    element,
    link: () => h("button.to-field", {type: "button", onclick: reveal}, label),
    draft: () => (isSecret ? [] : [[name, input[property]]]),
    option: () => (value() ? [[name, (many ? linesOf : (read ?? (same => same)))(value())]] : []),
  };
}

/** A button that uploads a ComfyUI workflow, and reports it as `{name, sha256}`. */
function workflowPicker(onupload) {
  async function upload() {
    const [file] = picker.files;
    try {
      const {sha256} = await request("blobs", {method: "POST", body: file, timeout: 120_000});
      onupload({name: file.name, sha256});
    } catch (error) {
      toast(`${file.name} was not uploaded. ${error.message}`, {kind: "bad"});
    }
    picker.value = "";
  }
  const picker = h("input", {type: "file", accept: ".json,.png,.webp", hidden: true, onchange: upload});
  return h(
    ".wide",
    button("Use a ComfyUI workflow…", () => picker.click(), {icon: "upload", kind: "small"}),
    picker,
  );
}

export function settingsInputs(draft, onchange) {
  const hint = "A hub id, or a path in `FLOWQ_ROOTS`. `procedural` needs no GPU.";
  const model = control(
    {name: "model", label: "Model", list: MODELS, placeholder: "procedural, or a model's name", hint, wide: true},
    draft,
  );
  const [common, more, ofTable] = [COMMON, MORE, OF_TABLE].map(group => group.map(one => control(one, draft)));
  let {workflow} = draft;
  const picker = workflowPicker(uploaded => {
    workflow = uploaded;
    model.input.value = `comfyui:${workflow.name}`;
    onchange();
  });
  const uploads = () =>
    workflow && model.input.value.includes(`comfyui:${workflow.name}`) ? {files: {[workflow.name]: workflow}} : {};
  const known = h("datalist", {id: MODELS});
  const grid = controls =>
    h(
      ".fields",
      controls.map(({element}) => element),
    );
  const folded = (title, controls) =>
    h("details.more", {open: controls.some(({option}) => option().length)}, h("summary", title), grid(controls));
  const shown = hasTable => [model, ...common, ...more, ...(hasTable ? ofTable : [])];
  return {
    element: h(".card.padded.stack", grid([model, {element: picker}, ...common]), known, folded("More settings", more)),
    ofTable: folded("How to read it", ofTable),
    options: hasTable => ({...Object.fromEntries(shown(hasTable).flatMap(({option}) => option())), ...uploads()}),
    draft: () => ({...Object.fromEntries(shown(true).flatMap(one => one.draft())), workflow}),
    linkTo: (option, hasTable) =>
      shown(hasTable)
        .find(({name}) => name === (option === "prompt" ? "prompts" : option))
        ?.link(),
    /** Those that slots have loaded, whose names end with how they were loaded. */
    suggestModels(workers) {
      const loaded = (workers?.slots ?? []).flatMap(slot => slot.models).map(name => name.replace(/ \(.*\)$/, ""));
      const names = [...new Set(["procedural", ...loaded.filter(name => name.includes("/")).sort()])];
      if (names.join() !== [...known.options].map(option => option.value).join())
        known.replaceChildren(...names.map(value => h("option", {value})));
    },
  };
}
