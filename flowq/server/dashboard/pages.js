// The dashboard's pages, by the first part of the address. Each is loaded when it is first opened.
//
// `load` gives a function `(farm, signal, place) => ({element, update(), go?(place)})`. `signal` aborts when the page is
// left, `update` is called whenever the farm has been read, and `go` whenever the address changes within the page.
// A page with a `label` is in the side bar, and one that `writes` is not offered to the read-only token.

const lazily = (path, name) => () => import(path).then(module => module[name]);

export const PAGES = [
  {path: "jobs", label: "Jobs", icon: "jobs", load: lazily("./jobs/list.js", "jobsPage")},
  {path: "new", label: "New job", icon: "plus", writes: true, load: lazily("./submit/submit.js", "submitPage")},
  {path: "slots", label: "Slots", icon: "slots", load: lazily("./farm/slots.js", "slotsPage")},
  {path: "timeline", label: "Timeline", icon: "clock", load: lazily("./farm/timeline.js", "timelinePage")},
  {path: "costs", label: "Costs", icon: "coins", load: lazily("./farm/costs.js", "costsPage")},
];

const JOB = {path: "job", load: lazily("./jobs/job.js", "jobPage")};

/** The page for an address, and a key that changes when it has to be made anew. */
export function pageAt({parts: [section, id]}) {
  if (section === "jobs" && id) return {...JOB, key: `jobs/${id}`};
  const page = PAGES.find(({path}) => path === section) ?? PAGES.find(({path}) => path === "jobs");
  return {...page, key: page.path};
}
