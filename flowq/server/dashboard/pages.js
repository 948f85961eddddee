// The dashboard's pages, by the first part of the address. Each is loaded when it is first opened.
//
// `load` gives a function `(farm, signal, place) => ({element, update(), go?(place)})`. `signal` aborts when the page is
// left, `update` is called whenever the farm has been read, and `go` whenever the address changes within the page.
// A page with a `label` is in the side bar, and one that `writes` is not offered to the read-only token.

export const PAGES = [
  {path: "jobs", label: "Jobs", icon: "jobs", load: () => import("./jobs.js").then(module => module.jobsPage)},
  {path: "new", label: "New job", icon: "plus", writes: true, load: () => import("./submit.js").then(module => module.submitPage)},
  {path: "slots", label: "Slots", icon: "slots", load: () => import("./slots.js").then(module => module.slotsPage)},
  {path: "timeline", label: "Timeline", icon: "clock", load: () => import("./timeline.js").then(m => m.timelinePage)},
  {path: "costs", label: "Costs", icon: "coins", load: () => import("./costs.js").then(module => module.costsPage)},
];

const JOB = {path: "job", load: () => import("./job.js").then(module => module.jobPage)};

/** The page for an address, and a key that changes when it has to be made anew. */
export function pageAt({parts: [section, id]}) {
  if (section === "jobs" && id) return {...JOB, key: `jobs/${id}`};
  const page = PAGES.find(({path}) => path === section) ?? PAGES.find(({path}) => path === "jobs");
  return {...page, key: page.path};
}
