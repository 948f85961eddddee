// The frame around every page: the address, the farm's state, the side bar and the theme.

import {PAGES, pageAt} from "./pages.js";
import {jobLink, place} from "./common/address.js";
import {poll, request} from "./common/api.js";
import {toast} from "./common/controls.js";
import {bar, h, icon, iconButton, keyedList, notices, setText} from "./common/dom.js";
import {percent} from "./common/format.js";
import {paceOf, reasonsToWait} from "./common/progress.js";

const JOBS_AT_A_GLANCE = 6;
const SLOTS_AT_A_GLANCE = 8;

const byId = id => document.getElementById(id);
const reload = () => location.reload();
const farm = {jobs: [], older: null, workers: null, mayWrite: false, loaded: false, refresh: null};
const showTrouble = notices(byId("trouble"));
let current = null;

const links = new Map(
  PAGES.filter(page => page.label).map(page => [
    page,
    h("a", {href: `#/${page.path}`, hidden: page.writes}, icon(page.icon), page.label),
  ]),
);
const readOnly = h("span.chip", {hidden: true}, "read-only");
const recentJobs = h(".minis"),
  someSlots = h(".minis"),
  moreSlots = h("a.mini.muted", {href: "#/slots"});
const slotsHeading = h("h2", "Slots"),
  jobsHeading = h("h2", "Recent jobs");

const showRecentJobs = keyedList(
  recentJobs,
  job => job.id,
  job => {
    const dot = h("i.dot"),
      share = h("span.muted"),
      name = h("span.name", {dir: "auto"});
    const element = h("a.mini", {href: jobLink(job.id), title: job.id}, dot, name, share);
    return {
      element,
      update(job) {
        const pace = paceOf(job, farm),
          status = reasonsToWait(job, farm).length && !pace.isAdvancing ? "stalled" : job.status;
        dot.dataset.status = status;
        // Jobs from one table have one name, and only their ids tell them apart.
        const isShared = farm.jobs.some(other => other.id !== job.id && other.name === job.name);
        setText(name, (!isShared && job.name) || job.id);
        setText(
          share,
          status === "running" && pace.total
            ? percent(pace.ended / pace.total)
            : status.replace("stalled", "waiting"),
        );
        element.ariaCurrent = current?.key === `jobs/${job.id}` ? "page" : null;
      },
    };
  },
);

const showSomeSlots = keyedList(
  someSlots,
  slot => slot.name,
  slot => {
    const dot = h("i.dot"),
      busy = bar(`Busy share of ${slot.name}`);
    return {
      element: h(".mini", dot, h("span.name.by-end", {title: slot.name}, h("bdi", slot.name)), busy.element),
      update(slot) {
        dot.dataset.status = dot.title = slot.state;
        busy.update({done: slot.busy_share}, 1);
      },
    };
  },
);

function showFarm() {
  const slots = farm.workers?.slots ?? [];
  showRecentJobs(farm.jobs.slice(0, JOBS_AT_A_GLANCE));
  showSomeSlots(slots.slice(0, SLOTS_AT_A_GLANCE));
  setText(moreSlots, `and ${slots.length - SLOTS_AT_A_GLANCE} more`);
  moreSlots.hidden = slots.length <= SLOTS_AT_A_GLANCE;
  for (const [page, link] of links) link.hidden = Boolean(page.writes) && !farm.mayWrite;
  jobsHeading.hidden = !farm.jobs.length;
  slotsHeading.hidden = !slots.length;
  if (farm.loaded) current?.page.update();
}

async function readFarm() {
  try {
    const [jobs, workers, session] = await Promise.all([
      request("jobs"),
      request("workers"),
      farm.loaded || request("session"),
    ]);
    if (!farm.loaded) readOnly.hidden = farm.mayWrite = session.role === "write";
    Object.assign(farm, {jobs: jobs.items, older: jobs.next, workers, loaded: true});
    showTrouble([]);
  } catch (error) {
    showTrouble([{kind: "bad", text: `${error.message} What you see may be out of date. Trying again.`}]);
  }
  showFarm();
}

async function route() {
  const {key, load} = pageAt(place());
  if (current?.key !== key) {
    const make = await load().catch(() => null);
    if (pageAt(place()).key !== key) return;
    // A browser does not ask again for a module that it once failed to get.
    if (!make) return toast("The page could not be loaded.", {kind: "bad", action: {label: "Reload", run: reload}});
    if (current?.key !== key) open(key, make);
  }
  current.page.go?.(place());
}

function open(key, make) {
  const first = !current,
    leaving = new AbortController();
  current?.leaving.abort();
  current = {key, page: make(farm, leaving.signal, place()), leaving};
  byId("main").replaceChildren(current.page.element);
  for (const [page, link] of links) link.ariaCurrent = page.path === key ? "page" : null;
  if (!first) byId("main").focus({preventScroll: true});
  scrollTo(0, 0);
  showFarm();
}

function switchTheme() {
  const systems = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const wanted = (document.documentElement.dataset.theme || systems) === "dark" ? "light" : "dark";
  localStorage.theme = document.documentElement.dataset.theme = wanted === systems ? "" : wanted;
}

async function signOut() {
  await request("session", {method: "DELETE"});
  reload();
}

document.documentElement.dataset.theme = localStorage.theme ?? "";
byId("nav").append(...links.values());
byId("glance").append(jobsHeading, recentJobs, slotsHeading, someSlots, moreSlots);
byId("tools").append(
  iconButton("theme", "Switch between light and dark", switchTheme),
  iconButton("leave", "Sign out", signOut),
  readOnly,
);
byId("skip").addEventListener("click", () => byId("main").focus());
// A button whose request is under way keeps the focus, so Enter or Space would send that request again.
addEventListener("click", event => event.target.closest("[aria-disabled]") && event.stopPropagation(), true);
history.scrollRestoration = "manual"; // The address says where the images are scrolled to.
addEventListener("hashchange", route);
route();
farm.refresh = poll(readFarm, () => 2000);
