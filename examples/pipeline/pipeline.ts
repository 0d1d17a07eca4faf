// A census of sightings by district, in three stages. Every channel is bounded, so a slow stage pauses the senders.
//
//                 ┌─> locate ─┐
//   sightings ────┼─> locate ─┼─> merge ─> count ─> publish
//                 └─> locate ─┘              ^
//                                  ticks ────┘
import type { Server } from 'tagwire';
import { Channel, merge, type ReceiveChannel, type SendChannel, select, TaskGroup } from 'tagwire/channel';
import { ZombieSighting } from 'tagwire/zombie';

/** How many sightings each district had since the last report. */
export type Report = Map<string, number>;

export interface PipelineOptions {
  /** The slow step, such as a call to a geocoder. */
  locate: (sighting: ZombieSighting, signal: AbortSignal) => Promise<string>;
  /** How many calls of `locate` may run at once. */
  workers: number;
  /** Each value asks for a report. */
  ticks: ReceiveChannel<unknown>;
  publish: (report: Report) => unknown;
}

async function count(
  districts: ReceiveChannel<string>,
  ticks: ReceiveChannel<unknown> | undefined,
  reports: SendChannel<Report>,
  signal: AbortSignal,
): Promise<void> {
  let report: Report = new Map();
  for (;;) {
    const next = await select({ district: districts, tick: report.size > 0 ? ticks : undefined }, { signal });
    if (next.case === 'district') {
      if (next.done) break;
      report.set(next.value, (report.get(next.value) ?? 0) + 1);
    } else if (next.done) {
      // A closed channel is always ready, so its case is switched off.
      ticks = undefined;
    } else {
      await reports.send(report, { signal });
      report = new Map();
    }
  }
  if (report.size > 0) await reports.send(report, { signal });
  reports.close();
}

/**
 * Resolves once the server has shut down and the last report is out: each stage closes its output when its input is
 * done. If a stage throws, the others are cancelled and this rejects with its error.
 */
export async function runPipeline(server: Server, { locate, workers, ticks, publish }: PipelineOptions): Promise<void> {
  const sightings = server.channel(ZombieSighting, { capacity: 64 });
  const located = Array.from({ length: workers }, () => new Channel<string>());
  const reports = new Channel<Report>(1);
  const stages = new TaskGroup();

  for (const districts of located) {
    await stages.spawn(async (signal) => {
      for await (const { message } of sightings.values({ signal })) {
        await districts.send(await locate(message, signal), { signal });
      }
      districts.close();
    });
  }
  await stages.spawn((signal) => count(merge(...located), ticks, reports, signal));
  await stages.spawn(async (signal) => {
    for await (const report of reports.values({ signal })) await publish(report);
  });
  await stages.wait();
}
