// What the newest jobs have used: by job, by model and for 1,000 images. A figure that is not known is a dash.

import {jobLink} from "../common/address.js";
import {poll, request} from "../common/api.js";
import {bar, h, keyedList, notices, prose, setText, stat} from "../common/dom.js";
import {count, counted, duration, money, sum} from "../common/format.js";

const FIGURES = ["Slot time", "Images", "Cost", "Per 1,000"];

const known = (value, inWords, isPartial) => (value === null ? "–" : inWords(value) + (isPartial ? "+" : ""));

/** `rows(usages)` shows jobs' or models' usage, each with a bar of its part in the largest. */
function usageTable(title, noun, keyOf, nameOf) {
  let measure, most;
  const body = h("tbody");
  const show = keyedList(body, keyOf, usage => {
    const cells = FIGURES.map(label => h("td.end", {"data-label": label})),
      share = bar(`${keyOf(usage) || "No model"}, beside the largest`);
    return {
      element: h("tr", h("th", {scope: "row"}, nameOf(usage), share.element), cells),
      update(usage) {
        const isPartial = usage.slot_seconds_partial;
        setText(cells[0], known(usage.slot_seconds, duration, isPartial));
        setText(cells[1], known(usage.images || null, count));
        setText(cells[2], known(usage.cost, money, isPartial || usage.unpriced_seconds));
        setText(cells[3], known(usage.cost_per_1000_images, money, isPartial));
        share.update({done: usage[measure] ?? 0}, most);
      },
    };
  });
  const heads = h("tr", h("th", noun), ...FIGURES.map(label => h("th.end", label)));
  const element = h("section.card.usage", h("h2", title), h("table", {"aria-label": title}, h("thead", heads), body));
  function rows(usages, by) {
    [measure, most] = [by, Math.max(...usages.map(usage => usage[by] ?? 0))];
    element.hidden = !usages.length;
    show(usages);
  }
  return {element, rows};
}

function caveatsOf(costs) {
  const unpriced = `${duration(costs.unpriced_seconds)} was on slots without a price. Start them with \`FLOWQ_PRICE_PER_HOUR\` or \`--price-per-hour\`.`;
  const partial =
    "A + marks a figure that lacks some work: it had no price, or was not timed, as on a slot that vanished.";
  const hasPlus = costs.jobs.some(job => job.slot_seconds_partial || (job.cost !== null && job.unpriced_seconds));
  return [costs.unpriced_seconds && unpriced, hasPlus && partial].filter(Boolean).map(text => ({kind: "info", text}));
}

export function costsPage(farm, signal) {
  const [about, alerts] = [h("p.muted"), h(".stack.tight")];
  const stats = {cost: stat("Cost"), time: stat("Slot time"), images: stat("Images"), loading: stat("Loading models")};
  const jobName = ({id, name}) =>
    h("a.clip", {href: jobLink(id), dir: "auto"}, name || id, " ", name && name !== id && h("span.muted.mono", id));
  const modelName = ({model}) => h(`span.clip${model ? "" : ".muted"}`, {title: model}, model || "No model");
  const jobs = usageTable("By job", "Job", job => job.id, jobName),
    models = usageTable("By model", "Model", usage => usage.model, modelName);
  const figures = Object.values(stats).map(one => one.element);
  const idle = h(
    "p.muted",
    "Time in which a slot had no job is in no job's cost. The ",
    h("a.link", {href: "#/timeline"}, "timeline"),
    " has it.",
  );
  const body = h(".stack", {hidden: true}, h(".card", h(".stats.even", figures)), jobs.element, models.element, idle);
  const empty = h(
    ".card.empty",
    {hidden: true},
    h("strong", "No jobs"),
    prose("Their slot time and cost will be here."),
  );
  const showAlerts = notices(alerts);

  function show(costs) {
    [body.hidden, empty.hidden] = [!costs.jobs.length, costs.jobs.length > 0];
    setText(about, costs.jobs.length ? `Of the newest ${counted(costs.jobs.length, "job")}, over all runs` : "");
    const isPartial = costs.jobs.some(job => job.slot_seconds_partial),
      isTimed = costs.jobs.some(job => job.slot_seconds !== null);
    stats.cost.update(known(costs.cost, money, isPartial || costs.unpriced_seconds));
    stats.time.update(known(isTimed ? costs.slot_seconds : null, duration, isPartial));
    stats.images.update(count(sum(costs.jobs, job => job.images)));
    stats.loading.update(duration(sum(costs.models, usage => usage.load_seconds)));
    const measure = costs.cost && !costs.unpriced_seconds ? "cost" : "slot_seconds";
    jobs.rows(costs.jobs, measure);
    models.rows(costs.models, measure);
    showAlerts(caveatsOf(costs));
  }

  async function read() {
    try {
      show(await request("costs", {signal}));
    } catch (error) {
      if (!signal.aborted) showAlerts([{kind: "bad", text: error.message}]);
    }
  }

  poll(read, () => 5000, signal);
  document.title = "Costs · flowq";
  return {element: h(".stack", h(".heading", h("", h("h1", "Costs"), about)), alerts, body, empty), update() {}};
}
