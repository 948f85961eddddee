// The form that starts a job. After each edit it asks the server for a dry run, and it starts only what that has shown.

import {jobLink, navigate} from "../common/address.js";
import {request} from "../common/api.js";
import {field, segments, toast} from "../common/controls.js";
import {h, icon, setText} from "../common/dom.js";
import {count, counted, linesOf, shortened, valueOf} from "../common/format.js";
import {filesInput} from "./files.js";
import {settingsInputs} from "./settings.js";

const TYPING_PAUSE = 500;
const TIMEOUT = 660_000; // A little more than the server gives a request.
const DRAFT = "flowq-new-job";

/** As the server would make one. With an id of its own, a request that is sent twice starts one job. */
function newJobId() {
  const local = new Date(Date.now() - new Date().getTimezoneOffset() * 60_000).toISOString();
  const chance = [...crypto.getRandomValues(new Uint8Array(3))].map(byte => byte.toString(16).padStart(2, "0"));
  return `${local.slice(0, 19).replace(/[-:]/g, "").replace("T", "-")}-${chance.join("")}`;
}

function storedDraft() {
  try {
    return JSON.parse(sessionStorage.getItem(DRAFT)) ?? {};
  } catch {
    return {};
  }
}

function firstImages({items, count: total}) {
  const row = ({row, prompt, graph, ...settings}) =>
    h(
      "li",
      h("span.muted", `Row ${row}`),
      h("span", {dir: "auto"}, shortened(prompt ?? "", 300)),
      h(
        ".chips",
        Object.entries(settings).map(([name, value]) =>
          h("span.chip", `${name} ${valueOf([value].flat().join(", "))}`),
        ),
      ),
    );
  const more = total > items.length && h("p.muted", `and ${count(total - items.length)} more`);
  return [h("h2", "The first images"), h("ol.first-images", items.map(row)), more].filter(Boolean);
}

/** The server's messages name the command's flags. Each that the form has becomes a link to its field. */
function message(kind, text, linkTo) {
  const parts = text.split(/(?<![\w"-])(--[a-z][a-z-]*[a-z]|^body\.\w+)/);
  const option = part => part.replace(/^(--|body\.)/, "").replaceAll("-", "_");
  return h(
    `.notice.${kind}`,
    icon("alert"),
    h(
      "span",
      parts.map((part, at) => (at % 2 && linkTo(option(part))) || part),
    ),
  );
}

function dryRunPanel(onstart, linkTo) {
  const [figure, messages, summary, images] = [
    h("strong.total"),
    h(".stack.tight"),
    h(".stack.tight"),
    h(".stack.tight"),
  ];
  const start = h("button.button.primary", {type: "button", onclick: onstart}, icon("play"), "Start");
  const element = h(
    "section.card.padded.stack.outlook",
    {"aria-label": "What it will make"},
    h(".line", h("div", {role: "status"}, figure), start),
    messages,
    summary,
    images,
  );
  function show({title, dryRun, problems = [], text}) {
    setText(figure, title);
    start.disabled = !dryRun;
    element.ariaBusy = "false";
    const warnings = (dryRun?.warnings ?? []).map(text => message("warn", text, linkTo));
    messages.replaceChildren(...problems.map(text => message("bad", text, linkTo)), ...warnings);
    summary.replaceChildren(...(dryRun?.summary ?? [text]).filter(Boolean).map(line => h("p.muted", line)));
    images.replaceChildren(...(dryRun ? firstImages(dryRun) : []));
  }
  /** What is shown stays, dimmed, so that the page does not jump while one types. */
  function wait(title) {
    if (title) setText(figure, title);
    start.disabled = true;
    element.ariaBusy = "true";
  }
  return {element, show, wait};
}

export function submitPage(farm, signal) {
  document.title = "New job · flowq";
  const draft = storedDraft();
  let source = "Prompts",
    checking = new AbortController(),
    timer = 0,
    checked = null,
    ownId = null;

  const prompts = h("textarea", {rows: 9, dir: "auto", placeholder: "a lighthouse at dawn\na heron in the reeds"});
  prompts.value = draft.prompts ?? "";
  const files = filesInput(signal, edited);
  const settings = settingsInputs(draft.settings ?? {}, edited);
  const result = dryRunPanel(start, option => settings.linkTo(option, source !== "Prompts"));
  const pasted = field("Prompts", prompts, "One on each line.");
  const sources = segments(
    "Where the prompts come from",
    ["Prompts", "Table or photos"],
    name => (choose(name), edited()),
  );
  const form = h(
    "form.stack",
    {oninput: edited, onsubmit: event => event.preventDefault()},
    h(".card.padded.stack", h(".line", sources.element), pasted, files.element, settings.ofTable),
    settings.element,
  );
  const heading = h(".line", h("h1", "New job"), h("a.button.small", {href: "/docs"}, "API reference"));
  const content = h(".new-job", {hidden: true}, form, result.element);
  const readOnly = h(
    ".card.empty",
    {hidden: true},
    h("strong", "This token may only read"),
    "Sign in with the full token to start a job.",
  );

  function choose(name) {
    sources.choose((source = name));
    pasted.hidden = name !== "Prompts";
    files.element.hidden = settings.ofTable.hidden = name === "Prompts";
  }

  /** The request, or else what is still missing. */
  function read() {
    const lines = linesOf(prompts.value);
    const rows = source === "Prompts" ? lines.length > 0 && {prompts: lines} : files.options();
    if (!rows)
      return {
        missing: source === "Prompts" ? "Paste some prompts, or drop a table here." : "Choose a table or photos.",
      };
    const options = settings.options(source !== "Prompts");
    return {body: {...options, ...rows, files: {...options.files, ...rows.files}}};
  }

  function edited() {
    clearTimeout(timer);
    checking.abort();
    checked = ownId = null;
    result.wait();
    timer = setTimeout(check, TYPING_PAUSE);
  }

  async function check() {
    if (signal.aborted) return;
    try {
      sessionStorage.setItem(DRAFT, JSON.stringify({prompts: prompts.value, settings: settings.draft()}));
    } catch {} // It is full or forbidden, and the form works without.
    if (source !== "Prompts" && files.isUploading()) return result.wait("Uploading…");
    const {body, missing} = read();
    if (missing) return result.show({title: "No images yet", text: missing});
    const own = AbortSignal.any([signal, (checking = new AbortController()).signal]);
    result.wait("Checking…");
    try {
      const dryRun = await request("generate", {
        method: "POST",
        body: {...body, dry_run: true},
        signal: own,
        timeout: TIMEOUT,
      });
      own.throwIfAborted();
      checked = {body, dryRun};
      result.show({title: counted(dryRun.count, "image"), dryRun});
    } catch (error) {
      if (own.aborted) return;
      result.show({title: "Not ready", problems: error.problems ?? [error.message]});
      if (!error.status || error.code === "unavailable") timer = setTimeout(check, 3000);
    }
  }

  async function start() {
    const {body, dryRun} = checked;
    ownId ??= newJobId();
    result.wait("Starting…");
    form.inert = true;
    try {
      const job = await request("generate", {method: "POST", body: {job_id: ownId, ...body}, timeout: TIMEOUT});
      const news = job.warnings.filter(warning => !dryRun.warnings.includes(warning));
      farm.refresh();
      if (!signal.aborted) navigate(jobLink(job.id));
      if (job.status !== "queued" && job.status !== "running")
        news.unshift(`The job ${job.id} exists, and is ${job.status}.`);
      if (news.length) toast(news.join(" "));
    } catch (error) {
      result.show({title: counted(dryRun.count, "image"), dryRun, problems: error.problems ?? [error.message]});
    } finally {
      form.inert = false;
    }
  }

  // A file that is dropped beside the drop zone would otherwise replace the page.
  const hasFiles = event => event.dataTransfer.types.includes("Files");
  document.addEventListener("dragover", event => hasFiles(event) && (event.preventDefault(), files.highlight(true)), {
    signal,
  });
  document.addEventListener("dragleave", event => event.relatedTarget || files.highlight(false), {signal});
  document.addEventListener(
    "drop",
    event => {
      if (!hasFiles(event) || content.hidden) return;
      event.preventDefault();
      choose("Table or photos");
      files.drop(event.dataTransfer);
    },
    {signal},
  );

  /** What the token may do is known only once the farm has been read. */
  function update() {
    if (farm.mayWrite && content.hidden) check();
    content.hidden = !(readOnly.hidden = farm.mayWrite);
    settings.suggestModels(farm.workers);
  }

  choose(source);
  return {element: h(".stack", heading, content, readOnly), update};
}
