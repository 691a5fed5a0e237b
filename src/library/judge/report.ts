// Puts the findings about all of a watcher's instances together as one report.

import { findLeaks } from "../../report/leaks.js";
import type {
  Finding,
  LibraryAccount,
  MemoryReport,
  MemorySample,
} from "../../report/memory-report.js";
import { withVerdict } from "../../report/merge.js";
import type { SnapshotBlock } from "../../report/model.js";
import { addTimelines } from "../../report/timeline.js";
import type { Recorder } from "../recorder.js";
import { blockAt, blocksOf, librarySnapshotOf, libraryStatsOf, notesOn } from "../snapshot.js";
import type { WatchedLibrary } from "../watched-library.js";
import { type BlockOptions, judgeBlocks } from "./blocks.js";
import {
  findExhaustion,
  findFinalizedPiles,
  findFreedPeak,
  findMemoryGrowth,
  findSinkingStack,
} from "./memory.js";

export interface JudgeOptions extends Omit<BlockOptions, "isExcused"> {
  /** Only the blocks that pass can be leaks. */
  where?: (block: SnapshotBlock) => boolean;
}

const NOT_WRAPPED =
  "With sampleSites, only the sampled blocks are judged, and the wasm stack may not be checked.";

export function reportOn(
  libraries: readonly WatchedLibrary[],
  hostFindings: Finding[],
  options: JudgeOptions,
): MemoryReport {
  const parts = libraries.map((library) => judgeInstance(library, options));
  const leakedBlocks = blocksOf(
    parts.map(({ library, leaked }) => [library, (index) => leaked.has(index)]),
    0,
  );
  const leaks = findLeaks(librarySnapshotOf([], leakedBlocks, 0));
  const isSampled = libraries.some(({ recorder }) => recorder.interval > 1);
  const notes = [
    ...(leaks.notes ?? []),
    ...notesOn(libraries),
    ...(isSampled ? [NOT_WRAPPED] : []),
  ];
  return withVerdict({
    ...leaks,
    findings: [...withoutRepeats(parts.flatMap(({ findings }) => findings)), ...hostFindings],
    libraries: addUpByName(parts.map(({ account }) => account)),
    ...(notes.length && { notes }),
  });
}

interface InstanceReport {
  library: WatchedLibrary;
  leaked: Set<number>;
  findings: Finding[];
  account: LibraryAccount;
}

function judgeInstance(library: WatchedLibrary, options: JudgeOptions): InstanceReport {
  const { since, where } = options;
  const { name: guest, recorder, allocator, memory } = library;
  const notWatched = library.inspect();
  const isExcused = where && ((index: number): boolean => !where(blockAt(library, index, 0)));
  const { leaked, findings, kept } = notWatched
    ? { leaked: new Set<number>(), findings: [] as Finding[], kept: [] }
    : judgeBlocks(recorder, guest, { ...options, isExcused });
  const { peaks, growths } = recorder.history;
  const liveBytes = notWatched ? 0 : libraryStatsOf([library]).liveBytes;
  const peak = notWatched ? undefined : peaks.find(({ stamp }) => stamp >= since);

  const others = [
    ...findExhaustion(recorder, guest, since),
    ...findFinalizedPiles(recorder, guest, since),
    ...findSinkingStack(recorder, guest, options),
    ...findMemoryGrowth(recorder, guest, since),
  ];
  // These findings already say who held the peak.
  const isPeakTold = others.some(({ kind }) => kind === "out-of-memory" || kind === "finalizer");
  if (peak && !isPeakTold) others.push(...findFreedPeak(peak, liveBytes, kept, guest));

  const endBytes = memory.buffer.byteLength;
  const grown = growths.reduce((sum, { stamp, bytes }) => sum + (stamp > since ? bytes : 0), 0);
  const account: LibraryAccount = {
    guest,
    allocator,
    instances: 1,
    startBytes: since < 0 ? recorder.history.timeline[0].memoryBytes : endBytes - grown,
    endBytes,
    liveBytes,
    peakLiveBytes: peak?.liveBytes ?? 0,
    peak: peak?.holdings ?? [],
    kept,
    timeline: timelineOf(recorder, since),
    ...(notWatched && { notWatched }),
  };
  return { library, leaked, findings: [...findings, ...others], account };
}

/** Many instances of a library may each have the same thing to say. Only the largest is kept. */
function withoutRepeats(findings: Finding[]): Finding[] {
  const largest = new Map<string, Finding>();
  for (const finding of findings) {
    const key = JSON.stringify([
      finding.kind,
      finding.isFault,
      finding.guest,
      finding.stack ?? finding.site,
    ]);
    const known = largest.get(key);
    // The bytes of leaks add up, since they are what an allowance is compared with.
    const bytes =
      finding.kind === "leak"
        ? finding.bytes + (known?.bytes ?? 0)
        : Math.max(finding.bytes, known?.bytes ?? 0);
    largest.set(key, { ...(known && known.bytes >= finding.bytes ? known : finding), bytes });
  }
  return [...largest.values()];
}

function timelineOf({ history, failure }: Recorder, since: number): MemorySample[] {
  if (failure) history.sampleMemory();
  return history.timeline
    .filter(({ stamp }) => stamp >= since)
    .map(({ stamp, ...sample }) => sample);
}

/** The instances of one library need not have peaked together, so their peak is the highest one's. */
function addUpByName(accounts: LibraryAccount[]): LibraryAccount[] {
  return [...new Set(accounts.map(({ guest }) => guest))].map((name) => {
    const own = accounts.filter(({ guest }) => guest === name);
    const total = (field: "startBytes" | "endBytes" | "liveBytes"): number =>
      own.reduce((sum, account) => sum + account[field], 0);
    const highest = own.reduce((a, b) => (a.peakLiveBytes >= b.peakLiveBytes ? a : b));
    const kept = new Map<string, LibraryAccount["kept"][number]>();
    for (const line of own.flatMap((account) => account.kept)) {
      const key = JSON.stringify([line.stack ?? line.site, line.type, line.reason]);
      const { blocks = 0, bytes = 0 } = kept.get(key) ?? {};
      kept.set(key, { ...line, blocks: blocks + line.blocks, bytes: bytes + line.bytes });
    }
    return {
      ...highest,
      ...own.find(({ notWatched }) => notWatched),
      instances: own.length,
      startBytes: own[0].startBytes,
      endBytes: total("endBytes"),
      liveBytes: total("liveBytes"),
      peakLiveBytes: Math.max(highest.peakLiveBytes, total("liveBytes")),
      peak: highest.peak,
      kept: [...kept.values()].sort((a, b) => b.bytes - a.bytes),
      timeline: addTimelines(own.map(({ timeline }) => timeline)),
    };
  });
}
