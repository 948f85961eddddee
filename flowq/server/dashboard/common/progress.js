// How far a job is, how fast it goes, and why it waits.

import {now} from "./api.js";
import {counted, sum} from "./format.js";

export const isActive = job => job.status === "queued" || job.status === "running";
const ended = node => node.done + node.failed + node.dropped + node.aborted;

export function statusLabel(job) {
  if (!isActive(job) || !job.request) return job.status;
  return job.request === "cancel" ? "cancelling" : "pausing";
}

/** Over the nodes that run on workers, since the others take next to no time. */
export function paceOf(job, farm) {
  const onWorkers = job.progress.nodes.filter(node => node.on_workers);
  const nodes = onWorkers.length ? onWorkers : job.progress.nodes.slice(-1);
  const pace = {
    done: sum(nodes, node => node.done),
    reused: sum(nodes, node => node.reused),
    failed: sum(nodes, node => node.failed),
    skipped: sum(nodes, node => node.dropped + node.aborted),
    ended: sum(nodes, ended),
    total: nodes.some(node => node.total !== null) ? sum(nodes, node => node.total ?? ended(node)) : null,
  };
  const end = job.ended_at ? Date.parse(job.ended_at) : now();
  pace.elapsed =
    job.started_at && (job.ended_at || job.status === "running") ? (end - Date.parse(job.started_at)) / 1000 : null;
  // The coordinator's estimate, which `flowq status` shows too. Without one, the rate is that of the whole run.
  const isCurrent = job.status === "running" && !farm?.workers?.waiting_for;
  const {rate, seconds_left: left} = isCurrent ? job.progress : {rate: null, seconds_left: null};
  const made = pace.done - pace.reused + pace.failed;
  return {...pace, rate: rate ?? (pace.elapsed > 0 ? made / pace.elapsed : 0), isAdvancing: rate !== null, left};
}

/** Sentences. `farm` has the latest `jobs` and `workers`. */
export function reasonsToWait(job, farm) {
  if (!isActive(job)) return [];
  if (farm.workers?.waiting_for) return [`Waiting for ${farm.workers.waiting_for}`];
  if (job.progress.waiting_for.length) return job.progress.waiting_for.map(reason => `Waiting for ${reason}`);
  const slots = farm.workers?.slots ?? [];
  const ahead = farm.jobs.filter(
    other => other.options.priority > job.options.priority && slots.some(slot => slot.job === other.id),
  );
  if (!ahead.length || slots.some(slot => slot.job === job.id)) return [];
  return [
    `Waiting behind ${counted(ahead.length, "job")} with a higher priority: ${ahead.map(other => other.id).join(", ")}.`,
  ];
}
