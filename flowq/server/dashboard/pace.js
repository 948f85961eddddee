// How far a job is, how fast it goes, and why it waits.

import {now} from "./api.js";
import {counted} from "./format.js";

const MEMORY = 60_000,
  LULL = 5000;
const samplesByJob = new Map();

export const isActive = job => job.status === "queued" || job.status === "running";
export const settled = node => node.done + node.failed + node.dropped + node.aborted;

export function statusLabel(job) {
  if (!isActive(job) || !job.request) return job.status;
  return job.request === "cancel" ? "cancelling" : "pausing";
}

/** Over the nodes that run on workers, since the others take next to no time. */
export function paceOf(job) {
  const onWorkers = job.progress.nodes.filter(node => node.on_workers);
  const nodes = onWorkers.length ? onWorkers : job.progress.nodes.slice(-1);
  const sum = of => nodes.reduce((total, node) => total + of(node), 0);
  const pace = {
    done: sum(node => node.done),
    reused: sum(node => node.reused),
    failed: sum(node => node.failed),
    skipped: sum(node => node.dropped + node.aborted),
    settled: sum(settled),
    total: nodes.some(node => node.total !== null) ? sum(node => node.total ?? settled(node)) : null,
  };
  const end = job.ended_at ? Date.parse(job.ended_at) : now();
  pace.elapsed =
    job.started_at && (job.ended_at || job.status === "running") ? (end - Date.parse(job.started_at)) / 1000 : null;
  // Reused results come at once, and would promise an end that is far too near.
  const made = pace.done - pace.reused + pace.failed;
  pace.rate = (job.status === "running" ? recentRate(job, made) : null) ?? (pace.elapsed > 0 ? made / pace.elapsed : 0);
  // A job may wait for one paused server, and go on with the others.
  pace.isAdvancing = job.status === "running" && hasJustAdvanced(job);
  const predictable = job.status === "running" && pace.rate > 0 && pace.total > pace.settled;
  const isHeldUp = job.progress.waiting_for.length > 0 && !pace.isAdvancing;
  pace.left = predictable && !isHeldUp ? (pace.total - pace.settled) / pace.rate : null;
  return pace;
}

function samplesOf(job) {
  const key = `${job.id} ${job.run}`;
  if (!samplesByJob.has(key)) samplesByJob.set(key, []);
  return samplesByJob.get(key);
}

/** This page has seen a result come, and the next is not long overdue. */
function hasJustAdvanced(job) {
  const samples = samplesOf(job);
  if (samples.length < 2) return false;
  const usualGap = (samples.at(-1).time - samples[0].time) / (samples.length - 1);
  return now() - samples.at(-1).time < Math.max(LULL, 3 * usualGap);
}

/** Null until this page has watched for long enough. It keeps falling while nothing is made. */
function recentRate(job, made) {
  const samples = samplesOf(job),
    time = now();
  if (!samples.length || made > samples.at(-1).made) samples.push({time, made});
  while (samples.length > 8 && time - samples[0].time > MEMORY) samples.shift();
  if (samples.length < 4 || time - samples[0].time < 5000) return null;
  return (samples.at(-1).made - samples[0].made) / ((time - samples[0].time) / 1000);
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
